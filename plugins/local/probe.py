"""What the file system under a root can hold, found by trying it on one empty file."""

import errno
import os
from contextlib import ExitStack, suppress
from pathlib import Path

import msgspec

from syncd.storage import PRIVATE, Capabilities
from syncd_plugins.local import syscalls
from syncd_plugins.local.root import Root

USUAL = Capabilities(watching=True, symlinks=True, modes=True)

_REFUSED = syscalls.UNSUPPORTED | {errno.EPERM, errno.EACCES}
# An odd second, all but over: each precision rounds it down to a different time.
_AWKWARD_TIME_NS = 1_600_000_001_999_999_999
_PRECISIONS_NS = (*(10**power for power in range(10)), 2 * 10**9)


def capabilities_of(root: Root, scratch: Path, read_only: bool) -> Capabilities:
    """Where nothing may or can be written, the last answer stands."""
    memo = scratch / "capabilities.json"
    try:
        known = msgspec.json.decode(memo.read_bytes(), type=Capabilities)
    except (OSError, msgspec.DecodeError):
        known = USUAL
    if read_only:
        return known
    try:
        found = _probe(root)
    except OSError:
        return known
    if found != known:
        with suppress(OSError):
            scratch.mkdir(parents=True, exist_ok=True)
            memo.write_bytes(msgspec.json.encode(found))
    return found


def _probe(root: Root) -> Capabilities:
    handle = root.handle()
    name = b"probe-" + os.urandom(8).hex().encode()
    with ExitStack() as cleanup:
        # An empty mount point must stay empty.
        with suppress(FileExistsError):
            os.mkdir(PRIVATE, 0o700, dir_fd=handle.descriptor)
            cleanup.callback(_remove_private_if_empty, handle.descriptor)
        private = root.directory(PRIVATE)
        cleanup.callback(os.close, private)
        file = os.open(name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600, dir_fd=private)
        cleanup.callback(os.unlink, name, dir_fd=private)
        cleanup.callback(os.close, file)
        return Capabilities(
            watching=True,
            symlinks=_holds_links(private, name + b"-link"),
            modes=_holds_modes(file),
            mtime_precision_ns=_mtime_precision(file),
            folds_names=os.access(name.upper(), os.F_OK, dir_fd=private),
        )


def _remove_private_if_empty(root: int) -> None:
    with suppress(OSError):
        os.rmdir(PRIVATE, dir_fd=root)


def _holds_links(directory: int, name: bytes) -> bool:
    try:
        os.symlink(b"target", name, dir_fd=directory)
    except OSError as error:
        if error.errno not in _REFUSED:
            raise
        return False
    os.unlink(name, dir_fd=directory)
    return True


def _holds_modes(file: int) -> bool:
    try:
        for mode in (0o751, 0o604):
            os.fchmod(file, mode)
            if os.fstat(file).st_mode & 0o777 != mode:
                return False
    except OSError as error:
        if error.errno not in _REFUSED:
            raise
        return False
    return True


def _mtime_precision(file: int) -> int:
    os.utime(file, ns=(_AWKWARD_TIME_NS, _AWKWARD_TIME_NS))
    kept = os.fstat(file).st_mtime_ns
    lost = abs(_AWKWARD_TIME_NS - kept)
    return next((precision for precision in _PRECISIONS_NS if lost < precision), _PRECISIONS_NS[-1])
