"""Failures that a user can act on. They are shown as a message, never as a traceback."""


class SyncdError(Exception):
    """Something failed, and the message says why."""


class UsageError(SyncdError):
    """The command line or the config is wrong: exit code 2."""
