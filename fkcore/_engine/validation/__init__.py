"""The `checks` of arguments and of what functions return, and the `advice` that errors give."""
