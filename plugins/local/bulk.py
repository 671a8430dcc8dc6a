"""The contract's shortcuts for many small files.

One at a time, a file takes fourteen system calls from a sender's disk to a receiver's, and each hands the GIL
to another thread and waits to get it back. Here a whole group does so once.
"""

import time
from collections.abc import Sequence

from syncd.storage import Entry, SmallFile
from syncd.storage.paths import draft_name, split
from syncd_plugins.local import _bulk
from syncd_plugins.local.entries import entry_of, moved_entry
from syncd_plugins.local.root import Root
from syncd_plugins.local.staging import Staging


def read_many(
    root: Root, paths: Sequence[bytes], largest: int, modes: bool
) -> list[tuple[Entry, bytes] | None]:
    handle, began = root.handle(), time.time_ns()
    found = _bulk.read_files(handle.descriptor, tuple(map(split, paths)), largest)
    return [one and (entry_of(one[0], modes, since_ns=began), one[1]) for one in found]


def stage_many(staging: Staging, files: Sequence[SmallFile]) -> list[bool]:
    handle = staging.handle()
    drafts = tuple((draft_name(file.name), file.content, file.mode, file.mtime_ns) for file in files)
    statuses = _bulk.write_files(handle.descriptor, drafts)
    for (name, *_), status in zip(drafts, statuses, strict=True):
        if status:
            staging.note_finished(name, status)
    return [status is not None for status in statuses]


def publish_many(staging: Staging, targets: Sequence[tuple[str, bytes]]) -> list[Entry | None]:
    handle, root, entries = staging.handle(), staging.root.handle(), dict[bytes, Entry]()
    # Only a file that this process has finished has a status to compare with.
    paths = {name.encode(): path for name, path in targets if name.encode() in staging.finished}
    moves = tuple((name, *split(path)) for name, path in paths.items())
    drafted, began = [staging.finished[name] for name in paths], time.time_ns()
    statuses = _bulk.rename_files(handle.descriptor, root.descriptor, moves)
    for (name, path), before, after in zip(paths.items(), drafted, statuses, strict=True):
        if after:
            staging.note_published(name, path)
            entries[path] = moved_entry(before, after, staging.modes, since_ns=began)
    return [entries.get(path) for _, path in targets]
