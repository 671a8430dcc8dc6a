"""One directory's stamps. Every scan spends its time here, so there is a compiled twin."""

import os
import stat

from syncd_plugins.local.entries import stamp_of


def list_in_python(descriptor: int) -> tuple[dict[bytes, bytes], list[bytes]]:
    """The stamp of each name, and the names that are directories."""
    stamps = {}
    directories = []
    for name in map(os.fsencode, os.listdir(descriptor)):
        try:
            status = os.lstat(name, dir_fd=descriptor)
        except FileNotFoundError:
            continue
        stamps[name] = stamp_of(status)
        if stat.S_ISDIR(status.st_mode):
            directories.append(name)
    return stamps, directories


try:
    from syncd_plugins.local._listing import list_compiled as list_directory
except ImportError:
    list_directory = list_in_python

__all__ = ["list_directory", "list_in_python"]
