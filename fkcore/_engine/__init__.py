"""The particle loop in `core`, and what every method needs around it."""
