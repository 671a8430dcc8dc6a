"""Watching on Linux, through watchdog's inotify layer.

watchdog's recursive observer pairs the halves of each rename, and holds back every later event for half a
second when one half is missing, as it is for a file moved out of sight. It also loses track of a directory
that is moved into one just made. A hint needs no pairing, so this module keeps the tree of watches itself, by
one rule: when a directory's name is touched, forget what was there, watch what is there now, and only then
report it as a tree. What happened before the watches were in place is found by the scan that follows.
"""

import errno
import logging
import os
import stat
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import count

from watchdog.observers.inotify_c import CallbackId, InotifyEvent, InotifyFD, Mask, WatchDescriptor
from watchdog.observers.inotify_c import InotifyConstants as Flag

from syncd.storage import PRIVATE, Hint, Transient, WatchListener
from syncd.storage.paths import join
from syncd_plugins.local.metadata import BY_PROC
from syncd_plugins.local.root import ABSENT, Root
from syncd_plugins.local.watching import why_not_watched

log = logging.getLogger(__name__)

_NAMING = Flag.IN_CREATE | Flag.IN_DELETE | Flag.IN_MOVE
_EVENTS = _NAMING | Flag.IN_MODIFY | Flag.IN_CLOSE_WRITE | Flag.IN_ATTRIB | Flag.IN_MOVE_SELF
_MASK = Mask(_EVENTS | Flag.IN_ONLYDIR | Flag.IN_EXCL_UNLINK)
_STORM_PAUSE, _READS_OF_ONE_SAVE, _ENOUGH_FOR_ONE_READ = 0.01, 8, 64 << 10


class _Inotify(InotifyFD):
    """In a storm of events, lets the kernel gather them. Waking for each takes the GIL from their writer."""

    _reads_in_a_row = 0
    _last_read = 0.0

    def _coalesce_event_buffer(self, first_chunk: bytes, deadline: float) -> bytes:
        in_a_row = time.monotonic() - self._last_read < _STORM_PAUSE
        self._reads_in_a_row = self._reads_in_a_row + 1 if in_a_row else 0
        if self._reads_in_a_row > _READS_OF_ONE_SAVE and len(first_chunk) < _ENOUGH_FOR_ONE_READ:
            time.sleep(_STORM_PAUSE)
        self._last_read = time.monotonic()
        return first_chunk


@dataclass(slots=True)
class _Watched:
    watch: WatchDescriptor
    below: set[bytes] = field(default_factory=set)


class InotifyWatcher:
    """After the start, only watchdog's dispatching thread touches the tables."""

    def __init__(self, root: Root, listener: WatchListener) -> None:
        self._root = root
        self._listener = listener
        self._directories: dict[bytes, _Watched] = {}
        self._paths: dict[WatchDescriptor, bytes] = {}
        self._callbacks: dict[WatchDescriptor, CallbackId] = {}
        self._identities = count()
        self._unreadable: set[bytes] = set()
        self._degraded = False
        self._stopped = False
        self._inotify = _Inotify()
        try:
            self._watch_tree(b"")
        finally:
            self._inotify.start()

    def stop(self) -> None:
        self._stopped = True
        self._inotify.stop()
        self._inotify.join()
        # watchdog leaves its descriptors open if it is stopped before its first read.
        if self._inotify._is_reading:
            self._inotify._close_resources()

    def on_event(self, event: InotifyEvent) -> None:
        self._guarded(self._handle, event)

    def on_watch_deleted(self, wd: WatchDescriptor) -> None:
        """The event in its parent does the forgetting."""

    def on_queue_overflow(self) -> None:
        """`on_events_lost` follows."""

    def on_events_lost(self) -> None:
        self._guarded(self._renew, b"")

    def _guarded(self, action: Callable[..., None], argument: object) -> None:
        """An exception would end watchdog's thread, and with it all reports, in silence."""
        try:
            if not self._stopped:
                action(argument)
        except Transient:
            pass  # The root is lost. Connecting again starts a new watcher.
        except Exception as error:
            if not self._stopped:
                log.debug("watching %s failed", self._root.path, exc_info=True)
                self._degrade(f"watching failed: {error}")

    def _handle(self, event: InotifyEvent) -> None:
        directory = self._paths.get(event.wd)
        mask, name = event.mask, event.name
        if directory is None or (name == PRIVATE and not directory):
            return
        if not name:
            # Any directory but the root has a parent to tell of its fate, unless that is an unmount.
            if mask & Flag.IN_UNMOUNT:
                self._renew(directory)
            elif not directory and mask & Flag.IN_MOVE_SELF:
                self._listener.changed(b"", Hint.TREE)
            elif not directory:
                self._metadata_changed(b"")
            return
        path = join(directory, name)
        if not mask & Flag.IN_ISDIR:
            self._listener.changed(path, self._hint_for_file(path, mask))
        elif mask & _NAMING:
            self._renew(path)
        else:
            self._metadata_changed(path)

    def _hint_for_file(self, path: bytes, mask: int) -> Hint:
        if mask & Flag.IN_MODIFY:
            return Hint.WRITING
        if mask & Flag.IN_DELETE:
            return Hint.GONE
        if not mask & (Flag.IN_CREATE | Flag.IN_MOVED_FROM):
            return Hint.DONE
        try:
            status = self._root.status(path)
        except OSError:
            return Hint.WRITING if mask & Flag.IN_CREATE else Hint.GONE
        # No close will follow the making of a link. And an exchange of two names ends with "moved from".
        opened = mask & Flag.IN_CREATE and stat.S_ISREG(status.st_mode) and status.st_nlink == 1
        return Hint.WRITING if opened else Hint.DONE

    def _metadata_changed(self, path: bytes) -> None:
        try:
            os.close(self._root.open_readable(path))
        except PermissionError:
            self._unreadable.add(path)
        except OSError:
            pass
        else:
            if self._unreadable_within(path):
                self._renew(path)
                return
        if path:
            self._listener.changed(path, Hint.DONE)

    def _unreadable_within(self, top: bytes) -> set[bytes]:
        return {path for path in self._unreadable if path == top or path.startswith(join(top, b""))}

    def _renew(self, path: bytes) -> None:
        # Watches that are still wanted stay in place throughout, so no event falls into a gap.
        stale = self._forget_tree(path)
        self._unreadable -= self._unreadable_within(path)
        self._watch_tree(path)
        unwanted = [watch for watch in stale if watch not in self._paths]
        self._inotify.remove_callbacks([(watch, self._callbacks.pop(watch)) for watch in unwanted])
        there = not path or path in self._directories or path in self._unreadable or self._degraded
        self._listener.changed(path, Hint.TREE if there else Hint.GONE)

    def _forget_tree(self, top: bytes) -> list[WatchDescriptor]:
        if parent := self._directories.get(top.rpartition(b"/")[0]):
            parent.below.discard(top)
        watches = []
        pending = [top]
        while pending:
            path = pending.pop()
            if watched := self._directories.pop(path, None):
                pending += watched.below
                # It may have been found under a newer name already.
                if self._paths.get(watched.watch) == path:
                    del self._paths[watched.watch]
                    watches.append(watched.watch)
        return watches

    def _watch_tree(self, top: bytes) -> None:
        pending = [top]
        while pending:
            path = pending.pop()
            try:
                pending += self._watch(path)
            except PermissionError:
                self._unreadable.add(path)
            except Transient:
                return
            except OSError as error:
                if error.errno not in ABSENT and error.errno != errno.EXDEV:
                    self._degrade(why_not_watched(error))
                    return

    def _watch(self, path: bytes) -> list[bytes]:
        """Watch one directory, and then list those in it."""
        descriptor = self._root.open_readable(path)
        try:
            name = (
                f"/proc/self/fd/{descriptor}" if BY_PROC else os.path.join(self._root.path, os.fsdecode(path))
            )
            watch = self._add(os.fsencode(name))
            self._paths[watch] = path
            self._directories[path] = _Watched(watch)
            if path and (parent := self._directories.get(path.rpartition(b"/")[0])):
                parent.below.add(path)
            with os.scandir(descriptor) as entries:
                names = [entry.name for entry in entries if entry.is_dir(follow_symlinks=False)]
        finally:
            os.close(descriptor)
        return [below for name in names if (below := join(path, os.fsencode(name))) != PRIVATE]

    def _add(self, name: bytes) -> WatchDescriptor:
        """The kernel gives one directory one watch, under whatever name it is asked for."""
        identity = CallbackId(next(self._identities))
        watch = self._inotify.add_callback(name, _MASK, self, identity)
        previous = self._callbacks.get(watch)
        self._callbacks[watch] = identity
        if previous is not None:
            self._inotify.remove_callbacks([(watch, previous)])
        if watch < 0:
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        return watch

    def _degrade(self, reason: str) -> None:
        if not self._degraded:
            self._degraded = True
            self._listener.degraded(reason)
