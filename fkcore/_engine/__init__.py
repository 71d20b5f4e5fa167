"""The one particle loop, and what it returns."""
