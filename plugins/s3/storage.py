"""The storage contract on a bucket.

Every change first compares the object with the caller's stamp, then is sent with a condition on the ETag that
was seen, so that a server which honours conditions leaves no moment for another client's write to be lost in.
"""

import contextlib
import itertools
import logging
import stat
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from syncd.storage import (
    PRIVATE,
    Capabilities,
    Changed,
    Draft,
    Entry,
    Listing,
    Missing,
    Options,
    Permanent,
    Reader,
    Storage,
    StorageError,
    Transient,
    paths,
)
from syncd_plugins.s3.credentials import find_keys
from syncd_plugins.s3.directories import Directories, below, is_directory_stamp
from syncd_plugins.s3.listing import clash, listings
from syncd_plugins.s3.objects import LINK_MODE, MAX_LINK_SIZE, StoredObject, metadata
from syncd_plugins.s3.options import CONTROL_CHARACTER, S3Options, parse_url
from syncd_plugins.s3.reader import FIRST_WINDOW, ObjectReader
from syncd_plugins.s3.refusals import changed
from syncd_plugins.s3.spool import Spool

if TYPE_CHECKING:
    from syncd_plugins.s3.bucket import Bucket

log = logging.getLogger("syncd.storage.s3")

_MAX_KEY_BYTES = 1024
_MAX_WARNINGS = 100


class S3Storage(Storage):
    options_model = S3Options
    capabilities = Capabilities(symlinks=True, modes=True, concurrency=16)

    def __init__(self, url: str, options: Options, scratch: Path) -> None:
        if not all(map(find_spec, ("obstore", "urllib3"))):
            raise ValueError('s3:// needs the extra "s3": in the checkout of syncd, run pip install ".[s3]"')
        assert isinstance(options, S3Options)
        self._options = options
        self._name, self._prefix = parse_url(url)
        self._endpoint, self._region = options.chosen_endpoint(), options.chosen_region()
        self.location = f"s3://{self._name}/{self._prefix}".rstrip("/")
        self.poll_seconds = options.poll_seconds
        self._spool = Spool(scratch)
        self._connected: Directories | None = None
        self._probed = False
        self._backslashes = True
        self._invalid_keys: set[bytes] = set()

    def connect(self, *, create: bool = False, read_only: bool = False) -> None:
        from syncd_plugins.s3.bucket import Bucket
        from syncd_plugins.s3.probe import probe

        if self._connected is None:
            bucket = Bucket(self._endpoint, self._region, self._name, self._prefix, find_keys(self._options))
            self._connected = Directories(bucket)
        self._bucket.require_root(create=create and not read_only)
        if not read_only and not self._probed:
            self._bucket.conditional, self._backslashes = probe(self._bucket, self.location)
            self._probed = True
            if not self._bucket.conditional:
                log.warning(
                    "%s: the server has no conditional writes, so an object that another client puts "
                    "at the very moment syncd writes it can be overwritten",
                    self.location,
                )

    def close(self) -> None:
        connected, self._connected, self._probed = self._connected, None, False
        if connected:
            with contextlib.suppress(StorageError):
                connected.flush()
            connected.bucket.close()

    def stat(self, path: bytes) -> Entry:
        key = self._key(path)
        if not key:
            self._bucket.require_root()
            return self._directories.entry(key)
        stored = self._bucket.head(key)
        if self._directories.exists(key):
            if stored:
                raise clash(path)
            return self._directories.entry(key)
        if stored is None:
            raise self._missing(key)
        return self._entry(key, stored)

    def walk(self, top: bytes, descend: Callable[[bytes], bool]) -> Iterator[Listing]:
        key, directories = self._key(top), self._directories
        directories.reload()
        stamps = self._bucket.stamps(below(key), leave_out="" if key else PRIVATE.decode())
        first = list(itertools.islice(stamps, 1))
        if not first:
            if key:
                raise self._missing(key)
            self._bucket.require_root()
        yield from listings(
            top, itertools.chain(first, stamps), directories.listed_stamp, self._report_invalid
        )

    def open(self, path: bytes) -> Reader:
        key = self._key(path)
        found = self._bucket.get(key, 0, FIRST_WINDOW) if key else None
        if found is None and not self._directories.exists(key):
            raise self._missing(key)
        if found is None or found[0].is_link:
            raise Changed(f"{key!r} is not a regular file")
        return ObjectReader(self._bucket, key, *found)

    def stage(self, name: str, *, resume: bool = False) -> Draft:
        if not (resume and self._spool.file(name).exists()):
            self._abandon_upload(name)
        return self._spool.start(name, resume=resume)

    def stage_link(self, name: str, target: bytes, mtime_ns: int) -> None:
        if not 0 < len(target) <= MAX_LINK_SIZE:
            raise Permanent(f"a link's target must have 1 to {MAX_LINK_SIZE} bytes")
        self._abandon_upload(name)
        with contextlib.closing(self._spool.start(name, resume=False)) as draft:
            draft.write(target)
            draft.finish_as(LINK_MODE, mtime_ns)

    def drafts(self) -> dict[str, int]:
        return self._spool.times()

    def discard(self, name: str) -> None:
        self._abandon_upload(name)
        self._spool.drop(name)

    def publish(self, name: str, path: bytes, expect: bytes | None, keep: bytes | None = None) -> Entry:
        key, file, headers = self._key(path), self._spool.file(name), self._spool.finished.get(name)
        if headers is None:
            raise Changed(f"there is no finished draft for {key!r}")

        def upload(condition: str | None) -> str:
            with self._spool.guarded():
                return self._bucket.upload(key, file, headers, condition, self._spool.journal(name))

        with self._spool.guarded():
            size = file.stat().st_size
            target = file.read_bytes() if StoredObject("", size, 0, headers).is_link else b""
        if expect is None:
            # A large upload is worth one look beforehand.
            self._directories.require_vacancy(key, look_for_object=size > FIRST_WINDOW)
            etag = self._bucket.create(key, upload)
        else:
            old = self._expected_object(key, expect)
            with contextlib.ExitStack() as undo:
                if keep is not None:
                    kept = self._key(keep)
                    copied = self._bucket.copy(key, old, kept, old.lasting_headers(), None)
                    undo.enter_context(self._undone_if_refused(kept, copied))
                etag = upload(old.etag)
        self._directories.filled(key)
        entry = self._written(key, StoredObject(etag, size, 0, headers), expect).entry(target)
        self._spool.drop(name)
        return entry

    def make_directory(self, path: bytes, mode: int) -> Entry:
        return self._directories.make(self._key(path), mode & 0o777)

    def set_metadata(self, path: bytes, expect: bytes, mode: int, mtime_ns: int) -> Entry:
        key = self._key(path)
        if is_directory_stamp(expect):
            self._expect_directory(path, expect)
            return self._directories.set_mode(key, mode & 0o777)
        old = self._expected_object(key, expect)
        before = self._entry(key, old)
        headers = {
            **old.headers,
            **metadata(LINK_MODE if old.is_link else stat.S_IFREG | mode & 0o777, mtime_ns),
        }
        if headers == old.headers:
            return before
        etag = self._bucket.copy(key, old, key, headers, old.etag)
        return self._written(key, StoredObject(etag, old.size, 0, headers), expect).entry(before.target)

    def move(self, source: bytes, target: bytes, expect: bytes) -> Entry:
        key, new_key = self._key(source), self._key(target)
        old = self._expected_object(key, expect)
        link_target, headers = self._entry(key, old).target, old.lasting_headers()
        self._directories.require_vacancy(new_key, look_for_object=True)
        self._directories.keep_parent(key)
        etag = self._bucket.create(
            new_key, lambda vacant: self._bucket.copy(key, old, new_key, headers, vacant)
        )
        with self._undone_if_refused(new_key, etag):
            self._bucket.delete(key, old.etag)
        self._directories.filled(new_key)
        return self._written(new_key, StoredObject(etag, old.size, 0, headers), None).entry(link_target)

    def remove(self, path: bytes, expect: bytes) -> None:
        key = self._key(path)
        if is_directory_stamp(expect):
            self._expect_directory(path, expect)
            self._directories.remove(key)
        else:
            old = self._expected_object(key, expect)
            self._directories.keep_parent(key)
            self._bucket.delete(key, old.etag)

    def flush(self) -> None:
        # S3 acknowledges a write only once it is durable, so nothing else is waiting.
        self._directories.flush()

    @property
    def _bucket(self) -> "Bucket":
        return self._directories.bucket

    @property
    def _directories(self) -> Directories:
        if (connected := self._connected) is None:
            raise Transient(f"{self.location} is not connected")
        return connected

    def _key(self, path: bytes) -> str:
        if path:
            paths.split(path)
        try:
            key = path.decode()
        except UnicodeDecodeError:
            raise Permanent(f"S3 cannot hold {path!r}: the name is not UTF-8") from None
        if CONTROL_CHARACTER.search(key):
            raise Permanent(f"{key!r} cannot be synced with S3: the name holds a control character")
        if "\\" in key and not self._backslashes:
            raise Permanent(f"this S3 server cannot hold {key!r}: it turns a backslash into a slash")
        if len(below(self._prefix).encode()) + len(path) >= _MAX_KEY_BYTES:
            raise Permanent(
                f"S3 cannot hold {key!r}: with the prefix, a path must be under {_MAX_KEY_BYTES} bytes"
            )
        return key

    def _missing(self, key: str) -> Missing:
        """A vanished bucket or prefix also makes every object absent."""
        self._bucket.require_root()
        return Missing(f"{key!r} does not exist")

    def _entry(self, key: str, stored: StoredObject) -> Entry:
        if not stored.is_link:
            return stored.entry()
        found = self._bucket.get(key, 0, MAX_LINK_SIZE)
        if found is None or found[0].stamp != stored.stamp:
            raise changed(key)
        if b"\0" in found[1]:
            raise Permanent(f"{key!r} is marked as a link, but its content is no link's target")
        return stored.entry(found[1])

    def _expected_object(self, key: str, expect: bytes) -> StoredObject:
        stored = self._bucket.head(key)
        if stored is None:
            self._bucket.require_root()
        if stored is None or stored.stamp != expect:
            raise changed(key)
        return stored

    def _expect_directory(self, path: bytes, expect: bytes) -> None:
        with contextlib.suppress(Missing):
            if self.stat(path).stamp == expect:
                return
        raise changed(path.decode())

    @contextlib.contextmanager
    def _undone_if_refused(self, copy: str, etag: str) -> Iterator[None]:
        """After an outage the copy stays: the step may have happened, and left it as the only one."""
        try:
            yield
        except (Changed, Permanent):
            with contextlib.suppress(StorageError):
                self._bucket.delete(copy, etag)
            raise

    def _written(self, key: str, sent: StoredObject, former_stamp: bytes | None) -> StoredObject:
        """`sent`, with the time that the server gave it.

        Where that cannot be learnt, its stamp matches nothing, and the next scan looks at the object.
        """
        with contextlib.suppress(StorageError):
            stored = self._bucket.head(key)
            if stored and stored.stamp == former_stamp and stored.entry() == _timed(sent, stored).entry():
                # New metadata on the same content within one second: no listing could show the change.
                time.sleep(1)
                sent = replace(sent, etag=self._bucket.copy(key, stored, key, sent.headers, stored.etag))
                stored = self._bucket.head(key)
            if stored and stored.entry() == _timed(sent, stored).entry():
                return stored
        return sent

    def _abandon_upload(self, name: str) -> None:
        with self._spool.guarded():
            if self._spool.journal(name).exists():
                self._bucket.abandon_upload(self._spool.journal(name))

    def _report_invalid(self, key: bytes) -> None:
        if key not in self._invalid_keys and len(self._invalid_keys) < _MAX_WARNINGS:
            self._invalid_keys.add(key)
            log.warning("%s: skipping the key %r, which is not a valid path", self.location, key)


def _timed(sent: StoredObject, stored: StoredObject) -> StoredObject:
    return replace(sent, modified=stored.modified)
