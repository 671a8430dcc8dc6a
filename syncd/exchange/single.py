"""Exchanges about one named file: `syncd get` and `syncd distance`. The asking side speaks first."""

from collections.abc import Callable
from contextlib import closing

from syncd import delta
from syncd.delta import fasta
from syncd.errors import SyncdError
from syncd.exchange.messages import Fetch, Fetched, Found, Request, expect, pack, unpack
from syncd.exchange.sender import serve_fetch
from syncd.exchange.session import Session
from syncd.model.paths import fault_in
from syncd.model.record import Kind, Record, Row, fault_in_record
from syncd.replica.batch import Change
from syncd.replica.contents import IndexedFile, OpenFiles
from syncd.replica.replica import Replica
from syncd.replica.scanner import scan
from syncd.strings.party import Party, ProtocolError, listen
from syncd.text import human_bytes, show


class NoSuchFile(SyncdError):
    pass


def ask_for(path: bytes) -> Party[Record]:
    """The opening of both exchanges."""
    yield pack(Request(path))
    record = (yield from expect(Found)).record
    if fault := fault_in_record(record):
        raise ProtocolError(f"refused the peer's record: {fault}")
    return record


def get_file(
    path: bytes, basis: delta.Content | None, open_sink: Callable[[Record], delta.Sink], seed: int
) -> Party[tuple[Record, delta.Outcome]]:
    """The caller checks what the sink got against the record's hash."""
    record = yield from ask_for(path)
    sink = open_sink(record)
    if basis and (unwrapped := (yield from fasta.receive(record.size, basis, sink, seed))):
        return record, unwrapped
    yield pack(Fetch(seed, record.content, retry=True))
    [outcome] = yield from delta.receive([delta.Wanted(record.size, basis, sink)], seed=seed)
    yield from expect(Fetched)
    return record, outcome


def serve_file(replica: Replica, session: Session) -> Party[None]:
    row = yield from _answer(replica)
    message = yield from listen()
    if message.startswith(fasta.OPENING):
        with closing(OpenFiles(replica)) as files:
            outcome = yield from fasta.send(IndexedFile(files, row), message, session.link_rate)
        if outcome:
            size = row.present.size if row.present else 0
            session.on_sent([Change(row.path, "sent", False, size, outcome.methods, outcome.wire_bytes)])
            return
        message = yield from listen()
    if not isinstance(fetch := unpack(message), Fetch):
        raise ProtocolError(f"expected Fetch, but got {type(fetch).__name__}")
    yield from serve_fetch(replica, fetch, session)


def serve_distance(replica: Replica, session: Session) -> Party[None]:
    from syncd.strings import distance  # Its suffix arrays bring in numpy, which syncing has no use for.

    row = yield from _answer(replica, distance.MAX_LENGTH)
    with closing(OpenFiles(replica)) as files:
        file = IndexedFile(files, row)
        content = file.read(0, file.size)
    yield from distance.bob(content)


def _answer(replica: Replica, largest: int | None = None) -> Party[Row]:
    path = (yield from expect(Request)).path
    if fault := fault_in(path):
        raise ProtocolError(fault)
    if replica.index.row(path):
        scan(replica, [path])
    row = replica.index.row(path)
    if row is None or row.record is None or row.drift or row.record.kind is not Kind.FILE:
        raise NoSuchFile(f"the folder has no file {show(path)}")
    if largest is not None and row.record.size > largest:
        raise SyncdError(f"{show(path)} is larger than the limit of {human_bytes(largest)}")
    yield pack(Found(row.record))
    return row
