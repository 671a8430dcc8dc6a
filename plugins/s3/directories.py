"""Directories, which S3 does not have.

One exists if any key lies under it; the empty object `DIR/`, its marker, keeps it there without content.
Its mode is 0755 unless an empty object `.syncd/modes/HASH.MODE` says otherwise, because a listing carries no
metadata and some servers drop a marker's.
"""

import contextlib
import re
import threading
import time
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from xxhash import xxh3_128_hexdigest

from syncd.storage import PRIVATE, Changed, Entry, EntryKind, Permanent, Transient
from syncd_plugins.s3.refusals import changed

if TYPE_CHECKING:
    from syncd_plugins.s3.bucket import Bucket

_USUAL_MODE = 0o755
_NEW_SECONDS = 60
_MARKERS_AT_ONCE = 16
_PRIVATE = f"{PRIVATE.decode()}/"
_MODES = f"{_PRIVATE}modes/"


def below(key: str) -> str:
    """The prefix of all that is in that directory, which is also its marker."""
    return f"{key}/" if key else ""


def is_directory_stamp(stamp: bytes) -> bool:
    return stamp.startswith(b"d")


class Directories:
    def __init__(self, bucket: "Bucket") -> None:
        self.bucket = bucket
        # What has been learnt since the last walk began, so that a batch does not ask once per file.
        self._modes: dict[str, int] | None = None
        self._present: set[str] = set()
        self._marked: set[str] = set()
        self._new: OrderedDict[str, tuple[float, set[str]]] = OrderedDict()
        """Each directory just made: until when it counts as new, and the names used in it."""
        self._lock = threading.Lock()
        self._unwritten: set[str] = set()
        """Directories that were made and are not yet in the bucket. Most get content, and need no marker."""
        self._flushing = threading.Lock()
        self._trust_new = True

    def reload(self) -> None:
        self.flush()
        self._modes = dict(self._list_modes(""))
        self._present, self._marked = set(), set()
        with self._lock:
            self._new.clear()

    def listed_stamp(self, path: bytes) -> bytes:
        return _entry(self._listed_mode(xxh3_128_hexdigest(path))).stamp

    def exists(self, key: str) -> bool:
        return not key or key in self._unwritten or bool(self.bucket.first_keys(below(key), 1))

    def entry(self, key: str) -> Entry:
        name = _hashed(key)
        return _entry(dict(self._list_modes(name)).get(name, _USUAL_MODE))

    def require_vacancy(self, key: str, *, look_for_object: bool) -> None:
        """`key` must be in a directory, and not be one: S3 itself would take it either way.

        Unless asked to look, an object at `key` is left for the write's own condition to find.
        """
        if not self._claim_in_new_directory(key):
            self._check_vacancy(key, look_for_object=look_for_object)

    def make(self, key: str, mode: int) -> Entry:
        inside_new = self._claim_in_new_directory(key)
        if not inside_new:
            # Most servers let `a/` stand beside an object `a`, so the marker's condition would not find one.
            self._check_vacancy(key, look_for_object=True)
        # The mode goes first, so that the directory is never seen with a wider one.
        self._reset_mode(key, mode)
        if inside_new:
            self._unwritten.add(key)
        else:
            self._write_marker(key)
        self._present.add(key)
        with self._lock:
            self._new[key] = time.monotonic() + _NEW_SECONDS, set()
        return _entry(mode)

    def filled(self, key: str) -> None:
        """An object was written at `key`, so the directories above it exist."""
        while key := key.rpartition("/")[0]:
            self._unwritten.discard(key)

    def flush(self) -> None:
        """Mark the new directories that stayed empty."""
        with self._flushing:
            if self._unwritten:
                with ThreadPoolExecutor(_MARKERS_AT_ONCE, "s3-marker") as pool:
                    list(pool.map(self._write_late_marker, self._unwritten.copy()))

    def set_mode(self, key: str, mode: int) -> Entry:
        name = _hashed(key)
        former = self._list_modes(name)
        if mode != _USUAL_MODE:
            self.bucket.put_empty(f"{_MODES}{name}.{mode:03o}", None)
        for _, other in former:
            if other != mode or mode == _USUAL_MODE:
                self.bucket.delete(f"{_MODES}{name}.{other:03o}")
        if self._modes is not None:
            self._modes[name] = mode
        return _entry(mode)

    def remove(self, key: str) -> None:
        self.flush()
        if self.bucket.first_keys(below(key), 2) != [below(key).encode()]:
            raise Changed(f"the directory {key!r} is not empty")
        self.keep_parent(key)
        self.bucket.delete(below(key))
        self._present.discard(key)
        self._marked.discard(key)
        with self._lock:
            self._new.pop(key, None)
        self._reset_mode(key, _USUAL_MODE)

    def keep_parent(self, key: str) -> None:
        """Call before deleting `key`: a directory without a marker would vanish with its last object."""
        parent = key.rpartition("/")[0]
        if parent in self._marked:
            return
        if not parent:
            self.bucket.mark_root()
        elif self.bucket.first_keys(below(parent), 1) != [below(parent).encode()]:
            # SeaweedFS would turn an object of the same name into the marker.
            if self.bucket.head(parent):
                return
            self.bucket.put_empty(below(parent), None)
        self._marked.add(parent)

    def _check_vacancy(self, key: str, *, look_for_object: bool) -> None:
        parent = key.rpartition("/")[0]
        if parent and parent not in self._present and not key.startswith(_PRIVATE):
            if not self.exists(parent):
                self.bucket.require_root()
                raise Changed(f"{parent!r} is not a directory")
            self._present.add(parent)
        if self.exists(key) or ((look_for_object or not self.bucket.conditional) and self.bucket.head(key)):
            raise changed(key)

    def _write_marker(self, key: str) -> None:
        self.bucket.create(key, lambda vacant: self.bucket.put_empty(below(key), vacant))
        self._marked.add(key)

    def _write_late_marker(self, key: str) -> None:
        try:
            # Something that is there already is found by the next scan.
            with contextlib.suppress(Changed):
                self._write_marker(key)
        except Permanent as error:
            # The batch must fail, or the directory would look deleted. Made again, it is refused at once.
            self._unwritten.discard(key)
            self._trust_new = False
            raise Transient(str(error)) from None
        self._unwritten.discard(key)

    def _claim_in_new_directory(self, key: str) -> bool:
        """Whether `key` is taken to be free without asking, which halves the requests of a first copy.

        Another client may have used it meanwhile. Its object then fails the write's condition, or at worst
        shares a name with a directory, which is reported. Neither loses anything.
        """
        parent, _, name = key.rpartition("/")
        if not (self.bucket.conditional and self._trust_new) or key.startswith(_PRIVATE):
            return False
        with self._lock:
            while self._new and next(iter(self._new.values()))[0] < time.monotonic():
                self._new.popitem(last=False)
            if parent not in self._new or name in self._new[parent][1]:
                return False
            self._new[parent][1].add(name)
            return True

    def _reset_mode(self, key: str, mode: int) -> None:
        """A directory that another client deleted may have left its mode behind."""
        if mode != _USUAL_MODE or self._listed_mode(_hashed(key)) != _USUAL_MODE:
            self.set_mode(key, mode)

    def _listed_mode(self, name: str) -> int:
        if self._modes is None:
            self._modes = dict(self._list_modes(""))
        return self._modes.get(name, _USUAL_MODE)

    def _list_modes(self, name: str) -> list[tuple[str, int]]:
        matches = (
            re.search(rb"/(\w{32})\.([0-7]{3})\Z", key) for key, _ in self.bucket.stamps(_MODES + name)
        )
        return [(match[1].decode(), int(match[2], 8)) for match in matches if match]


def _hashed(key: str) -> str:
    return xxh3_128_hexdigest(key.encode())


def _entry(mode: int) -> Entry:
    return Entry(EntryKind.DIRECTORY, b"d%o" % mode, mode=mode)
