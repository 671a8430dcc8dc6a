"""Settings of the whole process that a node's speed and memory depend on."""

import asyncio
import ctypes
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

_THREADS = 128
"""Most of them wait: for a replica's lock, or for a slow storage."""

appliers = ThreadPoolExecutor(_THREADS, "syncd-apply")
"""Apart from the others, which wait for these."""

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def prepare_process() -> None:
    """Call once in the event loop that is to run a node."""
    asyncio.get_running_loop().set_default_executor(ThreadPoolExecutor(_THREADS, "syncd"))
    # A thread that has made a system call waits this long for the GIL if another is computing.
    sys.setswitchinterval(0.001)
    with suppress(AttributeError, OSError):  # Only glibc has these.
        mallopt = ctypes.CDLL(None).mallopt
        # Megabyte buffers are reused instead of being mapped and faulted in anew, by whichever thread.
        mallopt(_M_MMAP_THRESHOLD, 5 << 20)
        mallopt(_M_TRIM_THRESHOLD, 16 << 20)
        mallopt(_M_ARENA_MAX, 1)
