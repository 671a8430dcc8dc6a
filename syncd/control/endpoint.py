"""Where the control socket is."""

import os
from collections.abc import Iterator
from contextlib import chdir, contextmanager
from pathlib import Path

NAME = "control.sock"

_LONGEST_ADDRESS = 103
"""A socket's path has to fit in 104 bytes on the BSDs, and in 108 on Linux."""


@contextmanager
def address_in(state_dir: Path) -> Iterator[str]:
    """A name for the socket that is short enough to bind or connect to, however deep `state_dir` lies."""
    if len(bytes(state_dir / NAME)) <= _LONGEST_ADDRESS:
        yield str(state_dir / NAME)
    elif os.path.isdir("/proc/self/fd"):
        directory = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
        try:
            yield f"/proc/self/fd/{directory}/{NAME}"
        finally:
            os.close(directory)
    else:
        with chdir(state_dir):
            yield NAME
