"""The plugin's requests, with keys relative to the root and failures as the contract's errors."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar
from urllib.parse import quote, unquote_to_bytes

from obstore.exceptions import BaseError
from obstore.store import S3Store

from syncd.storage import Changed, NoRoot, Permanent, Transient
from syncd_plugins.s3 import multipart
from syncd_plugins.s3.credentials import Keys
from syncd_plugins.s3.objects import ABSENT, StoredObject, object_stamp
from syncd_plugins.s3.refusals import Refusal, changed, unreachable
from syncd_plugins.s3.rest import CONNECT_SECONDS, STALL_SECONDS, FileRange, Rest

if TYPE_CHECKING:
    from obstore import GetOptions, PutMode
    from obstore.store import S3Credential

T = TypeVar("T")

PAGE_SIZE = 1000
IN_MEMORY_SIZE = 1 << 20
MAX_SINGLE_COPY = 1 << 30
"""S3 allows 5 GB, but a copy must also end before the client stops waiting."""

_META = "x-amz-meta-"
_STANDARD_ATTRIBUTES = {
    name: name.lower()
    for name in (
        "Cache-Control",
        "Content-Disposition",
        "Content-Encoding",
        "Content-Language",
        "Content-Type",
    )
} | {"Storage-Class": "x-amz-storage-class"}


class Page(NamedTuple):
    stamps: list[tuple[bytes, bytes]]
    """Each key with its stamp."""
    prefixes: list[bytes]
    token: str | None
    """For the next page, if there is one."""


class Bucket:
    """A write's `expect` is an ETag, `ABSENT`, or None for no condition. It returns the new ETag."""

    def __init__(self, endpoint: str, region: str, name: str, prefix: str, keys: Callable[[], Keys]) -> None:
        self.conditional = True
        """Whether the server honours conditions on writes."""
        self._where = f"s3://{name}/{prefix}".rstrip("/") + f" at {endpoint}"
        self._endpoint = endpoint
        self._prefix = f"{prefix}/" if prefix else ""
        self._rest = Rest(endpoint, region, name, keys)
        self._store = _object_store(endpoint, region, name, keys)

    def close(self) -> None:
        self._rest.close()

    def require_root(self, *, create: bool = False) -> None:
        if self.first_keys("", 1) or not self._prefix:
            return
        if not create:
            raise NoRoot(f"{self._where}: there is nothing under that prefix")
        try:
            self.mark_root()
        except Permanent as error:
            raise Transient(f"{self._where}: cannot write there: {error}") from None

    def mark_root(self) -> None:
        if self._prefix:
            self.put_empty("", None)

    def head(self, key: str) -> StoredObject | None:
        found = self._get(key, {"head": True})
        return found and found[0]

    def get(self, key: str, start: int, end: int) -> tuple[StoredObject, bytes] | None:
        """The object as it is now, and that range of it."""
        return self._get(key, {"range": (start, end)})

    def page(self, prefix: str, **query: str) -> Page:
        query = {"list-type": "2", "encoding-type": "url", "max-keys": str(PAGE_SIZE), **query}
        if "start-after" in query:
            query["start-after"] = self._prefix + query["start-after"]
        try:
            response = self._rest.request("GET", "", {**query, "prefix": self._prefix + prefix})
        except Refusal as refusal:
            if refusal.code == "KeyTooLongError":
                return Page([], [], None)
            raise refusal.of_root(self._where) from None
        result = self._rest.document(response, "ListBucketResult")
        encoded = result.findtext("EncodingType") == "url"
        root = self._prefix.encode()

        def relative(text: str) -> bytes:
            key = unquote_to_bytes(text.replace("+", " ")) if encoded else text.encode()
            if not key.startswith(root):
                raise ValueError
            return key[len(root) :]

        try:
            stamps = []
            for item in result.findall("Contents"):
                modified = int(datetime.fromisoformat(item.findtext("LastModified", "")).timestamp())
                stamp = object_stamp(_bare(item.findtext("ETag")), int(item.findtext("Size", "")), modified)
                stamps.append((relative(item.findtext("Key", "")), stamp))
            prefixes = [relative(item.findtext("Prefix", "")) for item in result.findall("CommonPrefixes")]
        except ValueError:
            raise Transient(f"{self._where}: the server sent a listing that makes no sense") from None
        if result.findtext("IsTruncated") != "true":
            return Page(stamps, prefixes, None)
        token = result.findtext("NextContinuationToken")
        if not token or token == query.get("continuation-token"):
            raise Transient(f"{self._where}: the server cut a listing short")
        return Page(stamps, prefixes, token)

    def stamps(
        self, prefix: str, *, leave_out: str = "", page_size: int | None = None
    ) -> Iterator[tuple[bytes, bytes]]:
        """Each key under `prefix` with its stamp. The directory `leave_out` costs a page at most."""
        query: dict[str, str] = {}
        while True:
            page = self.page(prefix, **query, **{"max-keys": str(page_size or PAGE_SIZE)})
            yield from page.stamps
            if page.token is None:
                return
            query = {"continuation-token": page.token}
            if leave_out and page.stamps and page.stamps[-1][0].startswith(f"{leave_out}/".encode()):
                # Still inside it: servers disagree on where `a/` sorts beside `a-b` and `a.b`.
                query = {"start-after": f"{leave_out}/~"}
                leave_out = ""

    def first_keys(self, prefix: str, count: int) -> list[bytes]:
        listing = self.stamps(prefix, page_size=count)
        return [key for _, (key, _) in zip(range(count), listing, strict=False)]

    def create(self, key: str, write: Callable[[str | None], T]) -> T:
        """Run `write` on the condition that nothing is at `key`."""
        try:
            return write(ABSENT)
        except Changed:
            # SeaweedFS keeps an emptied directory for a while: it is in no flat listing, yet fails this.
            emptied = f"{key}/".encode() in self.page(key, delimiter="/").prefixes
            if not emptied or self.first_keys(f"{key}/", 1) or self.head(key):
                raise
        return write(None)

    def put(self, key: str, content: bytes, headers: Mapping[str, str], expect: str | None) -> str:
        mode: PutMode = "overwrite"
        if expect is not None and self.conditional:
            mode = "create" if expect == ABSENT else {"e_tag": f'"{expect}"'}
        attributes = {name.removeprefix(_META): value for name, value in headers.items()}
        with self._about(key), self._through_obstore(key):
            result = self._store.put(
                self._prefix + key, content, attributes=attributes, mode=mode, use_multipart=False
            )
        return _bare(result["e_tag"])

    def put_empty(self, key: str, expect: str | None) -> None:
        with self._about(key):
            self._rest.request("PUT", self._prefix + key, headers=self._condition(expect))

    def upload(
        self, key: str, file: Path, headers: Mapping[str, str], expect: str | None, journal: Path
    ) -> str:
        body = FileRange(file, 0, file.stat().st_size)
        if body.size <= IN_MEMORY_SIZE:
            return self.put(key, file.read_bytes(), headers, expect)
        condition = self._condition(expect)

        def look_again() -> None:
            """The upload may have taken hours, and not every server takes a condition on its completion."""
            now = self.head(key)
            if expect not in (None, now.etag if now else ABSENT):
                raise changed(key)

        with self._about(key):
            if body.size <= multipart.PART_SIZE:
                response = self._rest.request("PUT", self._prefix + key, {}, {**headers, **condition}, body)
                return _bare(response.headers.get("etag"))
            return _bare(
                multipart.upload(
                    self._rest, self._prefix + key, body, headers, condition, journal, look_again
                )
            )

    def abandon_upload(self, journal: Path) -> None:
        multipart.abandon(self._rest, journal)

    def copy(
        self, key: str, stored: StoredObject, target: str, headers: Mapping[str, str], expect: str | None
    ) -> str:
        """Copy `key` on the server, provided that it is still `stored`."""
        source = {
            "x-amz-copy-source": quote(f"/{self._rest.bucket}/{self._prefix}{key}"),
            "x-amz-copy-source-if-match": f'"{stored.etag}"',
        }
        condition = self._condition(expect)
        with self._about(target):
            if stored.size > MAX_SINGLE_COPY:
                return _bare(
                    multipart.copy(self._rest, self._prefix + target, stored.size, source, headers, condition)
                )
            headers = {**headers, **source, **condition, "x-amz-metadata-directive": "REPLACE"}
            response = self._rest.request("PUT", self._prefix + target, headers=headers)
        return _bare(self._rest.document(response, "CopyObjectResult").findtext("ETag"))

    def delete(self, key: str, expect: str | None = None) -> None:
        with self._about(key):
            try:
                self._rest.request("DELETE", self._prefix + key, headers=self._condition(expect))
            except Refusal as refusal:
                if expect or not refusal.absent:
                    raise

    def _get(self, key: str, options: "GetOptions") -> tuple[StoredObject, bytes] | None:
        with self._about(key):
            try:
                with self._through_obstore(key):
                    result = self._store.get(self._prefix + key, options=options)
                    meta, attributes = result.meta, result.attributes
                    content = b"" if "head" in options else result.bytes().to_bytes()
            except Refusal as refusal:
                if refusal.absent:
                    return None
                if refusal.status != 416:
                    raise
                # The range is past the end, as every range of an empty object is.
                return self._get(key, {"head": True})
        headers = {_STANDARD_ATTRIBUTES.get(name, _META + name): value for name, value in attributes.items()}
        modified = int(meta["last_modified"].timestamp())
        return StoredObject(_bare(meta["e_tag"]), meta["size"], modified, headers), content

    def _condition(self, expect: str | None) -> dict[str, str]:
        if expect is None or not self.conditional:
            return {}
        return {"if-none-match": "*"} if expect == ABSENT else {"if-match": f'"{expect}"'}

    @contextlib.contextmanager
    def _about(self, key: str) -> Iterator[None]:
        try:
            yield
        except Refusal as refusal:
            error = refusal.of_object(self._where, key)
        else:
            return
        if isinstance(error, Permanent):
            # A refused HEAD has no body to say why. If the keys are at fault, a listing fails too.
            self.first_keys("", 1)
        raise error

    @contextlib.contextmanager
    def _through_obstore(self, key: str) -> Iterator[None]:
        try:
            yield
        except (BaseError, OSError) as error:
            # obstore gives the status only as text. The key comes before it, and could imitate it.
            detail = str(error).replace(self._prefix + key, "") if " " in key else str(error)
            if status := re.search(r"non-2xx status code: (\d{3})(.*)", detail, re.DOTALL):
                raise Refusal(int(status[1]), status[2]) from None
            if re.match(r"Generic S3 error: (Metadata value|[\w-]+ header contained)", detail):
                raise Permanent(f"{key!r} has metadata that is not ASCII, and cannot be read") from None
            raise unreachable(self._endpoint, detail.replace(self._prefix + key, "")) from None


def _bare(etag: str | None) -> str:
    return (etag or "").strip('"')


def _object_store(endpoint: str, region: str, bucket: str, keys: Callable[[], Keys]) -> S3Store:
    def credentials() -> "S3Credential":
        now = keys()
        return {
            "access_key_id": now.access_key_id,
            "secret_access_key": now.secret_access_key,
            "token": now.session_token or None,
            # obstore asks again five minutes before this.
            "expires_at": datetime.now().astimezone() + timedelta(minutes=6),
        }

    # All that AWS_* variables could set otherwise is given, so that obstore and `Rest` reach the same place.
    # With a provider, obstore never asks the machine's metadata service for keys.
    return S3Store(
        bucket,
        endpoint=endpoint,
        aws_endpoint_url_s3=endpoint,
        region=region,
        virtual_hosted_style_request=False,
        skip_signature=False,
        conditional_put="etag",
        credential_provider=credentials,
        client_options={
            "allow_http": endpoint.startswith("http:"),
            "connect_timeout": timedelta(seconds=CONNECT_SECONDS),
            "read_timeout": timedelta(seconds=STALL_SECONDS),
            "timeout": timedelta(seconds=5 * STALL_SECONDS),
        },
        # A write repeated behind our back would fail its own condition, and look like another client's.
        retry_config={"max_retries": 0},
    )
