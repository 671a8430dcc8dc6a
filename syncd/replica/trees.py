"""Moving whole directories with a contract that moves only files."""

from collections.abc import Callable
from contextlib import suppress

from syncd.model.paths import child_of
from syncd.storage import PRIVATE, Changed, Entry, EntryKind, Missing, Permanent, Storage


def empty_into(
    storage: Storage, source: bytes, target: bytes, ignores: Callable[[bytes, bool], bool] | None = None
) -> int:
    """Move all that is in the directory `source`, tracked or not, to `target`. Returns the bytes moved.

    Stopped halfway, it leaves each file at one place or the other.
    """
    entries: dict[bytes, Entry] = {source: storage.stat(source)}
    for listing in storage.walk(source, lambda _: True):
        if listing.error:
            raise listing.error
        for name in listing.stamps:
            with suppress(Missing):
                path = child_of(listing.directory, name)
                entries[path] = storage.stat(path)
    if any(entry.kind is EntryKind.SPECIAL for entry in entries.values()):
        raise Permanent("the directory in its way holds a special file")
    for path, entry in entries.items():
        is_directory, moved = entry.kind is EntryKind.DIRECTORY, target + path[len(source) :]
        if ignores and ignores(path, is_directory) and not ignores(moved, is_directory):
            raise Permanent("the directory in its way holds ignored files, which a new name would expose")
    directories = sorted(path for path, entry in entries.items() if entry.kind is EntryKind.DIRECTORY)
    if not target.startswith(PRIVATE + b"/"):
        for path in directories:
            mode = entries[path].mode
            storage.make_directory(target + path[len(source) :], 0o755 if mode is None else mode)
    files = {path: entry for path, entry in sorted(entries.items()) if entry.kind is not EntryKind.DIRECTORY}
    for path, entry in files.items():
        storage.move(path, target + path[len(source) :], entry.stamp)
    for path in reversed(directories[1:]):
        storage.remove(path, entries[path].stamp)
    return sum(entry.size for entry in files.values())


def move_whole(storage: Storage, source: bytes, target: bytes) -> int:
    """Move a file, a link or a directory. Returns the bytes moved."""
    entry = storage.stat(source)
    if entry.kind is EntryKind.SPECIAL:
        raise Changed("it is a special file")
    if entry.kind is not EntryKind.DIRECTORY:
        return storage.move(source, target, entry.stamp).size
    moved = empty_into(storage, source, target)
    storage.remove(source, entry.stamp)
    return moved
