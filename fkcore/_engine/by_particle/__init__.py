"""``vectorized=False``: functions of one particle become functions of rows. See `lifting.py`."""
