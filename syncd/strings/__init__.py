"""String reconciliation and edit distance, after Goodrich, Navarro and To. See docs/library.md.

Nothing is imported here: every start of the daemon passes through this file.
"""
