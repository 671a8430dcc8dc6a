"""Objects built from parts: large uploads, which resume, and large copies."""

import contextlib
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.sax.saxutils import escape

import msgspec

from syncd.storage import Transient
from syncd_plugins.s3.refusals import Refusal
from syncd_plugins.s3.rest import FileRange, Rest

PART_SIZE = 16 << 20
COPY_PART_SIZE = 512 << 20
_MAX_PARTS = 10_000
_PARTS_AT_ONCE = 4


class _Upload(msgspec.Struct):
    key: str
    size: int
    headers: dict[str, str]
    upload_id: str
    etags: dict[int, str] = {}
    """Of the parts that the server has, by number."""


def upload(
    rest: Rest,
    key: str,
    body: FileRange,
    headers: Mapping[str, str],
    condition: Mapping[str, str],
    journal: Path,
    before_completion: Callable[[], object],
) -> str:
    """Return the ETag. After an outage, the next call sends only the parts that `journal` lacks."""
    state = _recall(journal)
    if state is None or (state.key, state.size, state.headers) != (key, body.size, headers):
        abandon(rest, journal)
        state = _begin(rest, key, body.size, headers)
    saving = threading.Lock()

    def send(query: dict[str, str], start: int, size: int) -> None:
        response = rest.request("PUT", key, query, body=FileRange(body.path, start, size))
        with saving:
            state.etags[int(query["partNumber"])] = response.headers.get("etag", "")
            _record(journal, state)

    _record(journal, state)
    try:
        _send_parts(state, PART_SIZE, send)
        before_completion()
        etag = _complete(rest, state, condition)
    except Refusal as refusal:
        if refusal.code in ("NoSuchUpload", "InvalidPart"):
            abandon(rest, journal)
        raise
    journal.unlink()
    return etag


def abandon(rest: Rest, journal: Path) -> None:
    """Drop the upload that `journal` tells of, if any: its parts are invisible, and paid for."""
    if state := _recall(journal):
        _abort(rest, state)
    journal.unlink(missing_ok=True)


def copy(
    rest: Rest,
    key: str,
    size: int,
    source: Mapping[str, str],
    headers: Mapping[str, str],
    condition: Mapping[str, str],
) -> str:
    """Copy on the server the object that the headers `source` name. Return the ETag."""
    state = _begin(rest, key, size, headers)

    def send(query: dict[str, str], start: int, size: int) -> None:
        part = {**source, "x-amz-copy-source-range": f"bytes={start}-{start + size - 1}"}
        result = rest.document(rest.request("PUT", key, query, part), "CopyPartResult")
        state.etags[int(query["partNumber"])] = result.findtext("ETag", "")

    try:
        _send_parts(state, COPY_PART_SIZE, send)
        return _complete(rest, state, condition)
    except BaseException:
        _abort(rest, state)
        raise


def _begin(rest: Rest, key: str, size: int, headers: Mapping[str, str]) -> _Upload:
    result = rest.document(
        rest.request("POST", key, {"uploads": ""}, headers), "InitiateMultipartUploadResult"
    )
    return _Upload(key, size, dict(headers), result.findtext("UploadId", ""))


def _send_parts(state: _Upload, part_size: int, send: Callable[[dict[str, str], int, int], None]) -> None:
    part_size = max(part_size, -(-state.size // _MAX_PARTS))

    def send_missing(start: int) -> None:
        number = start // part_size + 1
        if number not in state.etags:
            query = {"partNumber": str(number), "uploadId": state.upload_id}
            send(query, start, min(part_size, state.size - start))

    with ThreadPoolExecutor(_PARTS_AT_ONCE, "s3-part") as pool:
        # On a failure, `map` cancels the parts that have not begun.
        list(pool.map(send_missing, range(0, state.size, part_size)))


def _complete(rest: Rest, state: _Upload, condition: Mapping[str, str]) -> str:
    parts = "".join(
        f"<Part><PartNumber>{number}</PartNumber><ETag>{escape(etag)}</ETag></Part>"
        for number, etag in sorted(state.etags.items())
    )
    body = f"<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>".encode()
    response = rest.request("POST", state.key, {"uploadId": state.upload_id}, condition, body)
    return rest.document(response, "CompleteMultipartUploadResult").findtext("ETag", "")


def _abort(rest: Rest, state: _Upload) -> None:
    with contextlib.suppress(Refusal, Transient):
        rest.request("DELETE", state.key, {"uploadId": state.upload_id})


def _recall(journal: Path) -> _Upload | None:
    try:
        return msgspec.json.decode(journal.read_bytes(), type=_Upload)
    except (FileNotFoundError, msgspec.DecodeError):
        return None


def _record(journal: Path, state: _Upload) -> None:
    # Not flushed: a journal lost in a crash costs a new upload, never a wrong one.
    journal.write_bytes(msgspec.json.encode(state))
