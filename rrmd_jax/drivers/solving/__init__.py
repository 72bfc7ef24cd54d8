"""`solve`: from a start to a minimiser, and its derivative."""
