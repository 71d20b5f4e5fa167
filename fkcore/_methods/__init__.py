"""One module a method: each builds a model and reads what the engine returns."""
