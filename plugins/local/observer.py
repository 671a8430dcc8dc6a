"""Watching on systems other than Linux, through whichever observer watchdog has for them."""

import os

from watchdog.events import FileSystemEvent, FileSystemEventHandler
from watchdog.observers import Observer

from syncd.storage import Hint, WatchListener
from syncd.storage.paths import is_private

_IGNORED = frozenset({"opened", "closed_no_write"})
_FILE_HINTS = {"created": Hint.WRITING, "modified": Hint.WRITING}


class ObserverWatcher(FileSystemEventHandler):
    def __init__(self, root: str, listener: WatchListener) -> None:
        # A root that is a symlink would give no events.
        root = os.path.realpath(root)
        self._prefix = os.path.join(os.fsencode(root), b"")
        self._listener = listener
        self._observer = Observer()
        self._observer.schedule(self, root, recursive=True)
        self._observer.start()

    def stop(self) -> None:
        self._observer.stop()
        self._observer.join()

    def on_any_event(self, event: FileSystemEvent) -> None:
        kind = event.event_type
        if kind in ("moved", "deleted"):
            self._report(event.src_path, Hint.GONE)
            if event.dest_path:
                self._report(event.dest_path, Hint.TREE if event.is_directory else Hint.DONE)
        elif not event.is_directory:
            if kind not in _IGNORED:
                self._report(event.src_path, _FILE_HINTS.get(kind, Hint.DONE))
        elif kind != "modified":
            self._report(event.src_path, Hint.TREE)

    def _report(self, absolute: bytes | str, hint: Hint) -> None:
        path = os.fsencode(absolute)
        if not path.startswith(self._prefix):
            self._listener.changed(b"", Hint.TREE)
        elif not is_private(path := path.removeprefix(self._prefix)):
            self._listener.changed(path, hint)
