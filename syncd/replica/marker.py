"""`.syncd/marker` ties an index to one root, as that root was at one time.

Without it, an empty mount point or another tree would look like the deletion of everything. Its generation
moves on as the folder changes, so a folder or an index that was restored from a backup without the other no
longer matches, and the index is rebuilt instead of being believed.
"""

import threading
from contextlib import suppress

import msgspec

from syncd.errors import SyncdError
from syncd.replica.database import Database
from syncd.replica.settings import Settings
from syncd.storage import PRIVATE, Changed, Missing, NoRoot, Permanent, Storage, Transient

PATH = PRIVATE + b"/marker"
FORMAT = 1

_LONGEST = 4096


class IndexOutdated(Transient):
    """The index does not describe this root. A new one deletes nothing."""


class _Stored(msgspec.Struct):
    format: int
    root: str = ""
    generation: str = ""


class _Expected(msgspec.Struct):
    location: str
    root: str
    generation: str | None = None
    next_generation: str | None = None
    """Being written: after a crash the marker holds either."""
    head: int = 0
    stamp: bytes | None = None


class Marker:
    def __init__(self, db: Database, storage: Storage, settings: Settings) -> None:
        self._db, self._storage, self._settings = db, storage, settings
        self._expected = db.get("marker", _Expected) or _Expected(settings.location, self._token())
        self._stamp: bytes | None = None
        self._lock = threading.RLock()
        self.rootless = False
        """A dry run met a root that a real run would make."""

    def attach(self) -> None:
        """Connect to the root. Only a new index makes the root or its marker."""
        expected, read_only = self._expected, self._settings.read_only
        is_new = expected.generation is None
        moved = expected.location != self._settings.location
        try:
            self._storage.connect(create=(is_new or moved) and not read_only, read_only=read_only)
        except NoRoot:
            if not (read_only and is_new):
                raise
            self.rootless = True
            return
        stored = self._read()
        if is_new:
            self._write(0)
        elif moved and (stored is None or stored.root != expected.root):
            raise IndexOutdated(f"the folder was at {expected.location} before")
        else:
            self._check(stored)
        if moved:
            expected.location = self._settings.location
            self._db.set("marker", expected)

    def take_copy(self) -> bool:
        """Whether the marker is a copy of the one last written. Once told, the copy counts as the marker."""
        is_copy = self._expected.stamp not in (None, self._stamp)
        if is_copy:
            self._expected.stamp = self._stamp
            self._db.set("marker", self._expected)
        return is_copy

    def verify(self) -> None:
        """Raise `Transient` unless the root is still ours."""
        if self._expected.generation is None:
            return
        with self._lock:
            with suppress(Missing, Permanent):
                self._storage.stat(b"")
                if self._storage.stat(PATH).stamp == self._stamp:
                    return
            self._check(self._read())

    def advance(self, head: int) -> bool:
        """Start a new generation, if the log has grown. Returns whether it had."""
        with self._lock:
            if grown := head != self._expected.head:
                self.verify()
                self._write(head)
        return grown

    def _check(self, stored: _Stored | None) -> None:
        expected, stamp, self._stamp = self._expected, self._stamp, None
        if stored is None or stored.root != expected.root:
            cause = "is missing" if stored is None else "belongs to another folder"
            raise Transient(
                f"the marker .syncd/marker in {self._settings.location} {cause}, so this may be an unmounted "
                "disk or another tree. Put the folder back, or run `syncd reset` on it to sync what is "
                "there now, which deletes nothing"
            )
        if stored.generation not in (expected.generation, expected.next_generation):
            raise IndexOutdated("the folder or its index was restored from a backup")
        expected.generation, self._stamp = stored.generation, stamp

    def _read(self) -> _Stored | None:
        self._stamp = None
        try:
            reader = self._storage.open(PATH)
            try:
                content = reader.read(0, min(reader.entry.size, _LONGEST))
            finally:
                reader.close()
        except Missing:
            return None
        except (Changed, Permanent) as error:
            raise Transient(f"cannot read the marker in {self._settings.location}: {error}") from error
        try:
            stored = msgspec.json.decode(content, type=_Stored)
        except (msgspec.DecodeError, UnicodeError):
            stored = _Stored(FORMAT)
        if stored.format > FORMAT:
            raise SyncdError(
                f"{self._settings.location} was set up by a newer syncd (format {stored.format}). "
                "Nothing was touched: upgrade syncd"
            )
        self._stamp = reader.entry.stamp
        return stored

    def _write(self, head: int) -> None:
        if self._settings.read_only:
            return
        expected, storage = self._expected, self._storage
        expected.next_generation = generation = self._token()
        self._db.set("marker", expected)
        try:
            draft = storage.stage("marker")
            try:
                draft.write(msgspec.json.encode(_Stored(FORMAT, expected.root, generation)) + b"\n")
                draft.finish(0o644, self._settings.clock())
            except BaseException:
                draft.close()
                raise
            storage.flush()
            self._stamp = storage.publish("marker", PATH, self._stamp).stamp
            storage.flush()
        except (Changed, Missing, Permanent) as error:
            raise Transient(f"cannot write the marker in {self._settings.location}: {error}") from error
        expected.generation, expected.next_generation, expected.head = generation, None, head
        expected.stamp = self._stamp
        self._db.set("marker", expected)

    def _token(self) -> str:
        return self._settings.rng.randbytes(12).hex()
