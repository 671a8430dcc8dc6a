"""Versions of paths, and what to do when two meet. Values in, values out: no I/O and no clock."""
