"""Work on other threads and processes. Start at `dispatch.py`, which feeds any executor."""
