"""A directory on this machine: the `file` scheme, and any plain path."""

from syncd_plugins.local.storage import LocalStorage

__all__ = ["LocalStorage"]
