"""Every law as an increasing function of a standard normal, so that one kind of noise is left."""
