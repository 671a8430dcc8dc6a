"""Renames that destroy nothing, even when a user writes to the same name at the same moment.

No system call renames "only if the target is still that file". So each function here renames without
overwriting, looks at what it moved, and undoes the rename if that was not the file it had checked.
"""

import errno
import os
import shutil
import stat
from contextlib import suppress

from syncd_plugins.local import syscalls
from syncd_plugins.local.entries import same_but_for_ctime
from syncd_plugins.local.reader import READ

Place = tuple[int, bytes]
"""A directory's descriptor and a name in it."""

_NO_HARD_LINKS = syscalls.UNSUPPORTED | {errno.EPERM, errno.EMLINK}


def status_at(place: Place) -> os.stat_result:
    return os.lstat(place[1], dir_fd=place[0])


def rename_to_unused(source: Place, target: Place) -> None:
    """Raises FileExistsError rather than replace anything."""
    try:
        syscalls.rename(*source, *target, syscalls.NOREPLACE)
        return
    except OSError as error:
        if error.errno not in syscalls.UNSUPPORTED:
            raise
    if _hard_link(source, target):
        try:
            _unlink(source)
        except OSError:
            _unlink(target)
            raise
        return
    # Known race, with neither of those: a file made between this look and the rename is overwritten.
    try:
        status_at(target)
    except FileNotFoundError:
        _rename(source, target)
    else:
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST))


def move(source: Place, target: Place, expected: os.stat_result) -> bool:
    """False if `source` turned out not to be `expected`."""
    rename_to_unused(source, target)
    if same_but_for_ctime(expected, status_at(target)):
        return True
    # If the old name has been taken again already, both files stay.
    with suppress(FileExistsError):
        rename_to_unused(target, source)
    return False


def replace(draft: Place, target: Place, keep: Place, expected: os.stat_result) -> bool:
    """Put `draft` at `target`, and what was there at `keep`. False if that turned out not to be `expected`.

    The draft goes to `keep` first, so that one exchange does both and no crash finds the old file elsewhere.
    """
    drafted = status_at(draft)
    rename_to_unused(draft, keep)
    try:
        syscalls.rename(*keep, *target, syscalls.EXCHANGE)
    except OSError as error:
        rename_to_unused(keep, draft)
        if error.errno not in syscalls.UNSUPPORTED:
            raise
        return _replace_without_exchange(draft, target, keep, expected)
    if same_but_for_ctime(expected, status_at(keep)):
        return True
    syscalls.rename(*keep, *target, syscalls.EXCHANGE)
    # Whatever was written to the draft during its instant under the real name stays at `keep`.
    if same_but_for_ctime(drafted, status_at(keep)):
        rename_to_unused(keep, draft)
    return False


def _replace_without_exchange(draft: Place, target: Place, keep: Place, expected: os.stat_result) -> bool:
    if not _hard_link(target, keep):
        _copy(target, keep, expected)
    try:
        # Known race: a file renamed onto `target` between this look and the rename is overwritten.
        unchanged = same_but_for_ctime(expected, status_at(target))
        if unchanged:
            _rename(draft, target)
    except (FileNotFoundError, PermissionError):
        _unlink(keep)
        raise
    if not unchanged:
        _unlink(keep)
    return unchanged


def _hard_link(source: Place, target: Place) -> bool:
    try:
        os.link(source[1], target[1], src_dir_fd=source[0], dst_dir_fd=target[0], follow_symlinks=False)
    except OSError as error:
        if error.errno not in _NO_HARD_LINKS:
            raise
        return False
    return True


def _copy(source: Place, target: Place, status: os.stat_result) -> None:
    if stat.S_ISLNK(status.st_mode):
        os.symlink(os.readlink(source[1], dir_fd=source[0]), target[1], dir_fd=target[0])
        return
    create = os.O_WRONLY | os.O_CREAT | os.O_EXCL
    with (
        open(os.open(source[1], READ, dir_fd=source[0]), "rb") as original,
        open(os.open(target[1], create, status.st_mode & 0o777, dir_fd=target[0]), "wb") as copy,
    ):
        try:
            shutil.copyfileobj(original, copy)
            copy.flush()
            os.utime(copy.fileno(), ns=(status.st_atime_ns, status.st_mtime_ns))
            os.fsync(copy.fileno())
        except OSError:
            _unlink(target)
            raise


def _rename(source: Place, target: Place) -> None:
    os.rename(source[1], target[1], src_dir_fd=source[0], dst_dir_fd=target[0])


def _unlink(place: Place) -> None:
    os.unlink(place[1], dir_fd=place[0])
