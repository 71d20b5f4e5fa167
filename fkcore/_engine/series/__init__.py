"""Observations as people store them, and the labels and dates of their rows."""
