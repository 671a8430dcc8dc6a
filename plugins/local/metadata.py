"""Changing the mode or mtime of exactly the file that was checked, never of what a link points to."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from syncd_plugins.local.reader import READ

BY_PROC = hasattr(os, "O_PATH") and os.path.isdir("/proc/self/fd")


@contextmanager
def pinned(directory: int, name: bytes) -> Iterator[tuple[int | str, os.stat_result]]:
    """What to pass to `os.chmod`, `os.utime` and `os.stat` to mean the file now at `name`, and its status.

    On Linux this needs no permission on the file, and does not open it.
    """
    descriptor = os.open(name, os.O_PATH | os.O_NOFOLLOW if BY_PROC else READ, dir_fd=directory)
    try:
        yield f"/proc/self/fd/{descriptor}" if BY_PROC else descriptor, os.fstat(descriptor)
    finally:
        os.close(descriptor)


def set_directory_mode(directory: int | str, status: os.stat_result, mode: int) -> None:
    """Setgid and sticky bits are this machine's business: they are neither added nor taken away."""
    if status.st_mode & 0o777 != mode & 0o777:
        os.chmod(directory, status.st_mode & 0o7000 | mode & 0o777)
