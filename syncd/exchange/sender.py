"""The side of an exchange that has something to give."""

from collections.abc import Iterable
from contextlib import closing

from syncd import delta
from syncd.exchange.messages import (
    MOST_CELLS,
    MOST_CELLS_AT_ONCE,
    MOST_FETCHED,
    MOST_URGENT,
    Applied,
    Cells,
    Done,
    Fetch,
    Fetched,
    Message,
    MoreCells,
    Offer,
    Records,
    WantAll,
    WantLog,
    expect,
    pack,
)
from syncd.exchange.packing import pack_records
from syncd.exchange.session import Session, exclusively
from syncd.model.record import FINGERPRINT_BYTES, HASH_BYTES, Record
from syncd.replica.batch import Change
from syncd.replica.contents import IndexedFile, OpenFiles
from syncd.replica.index import CELLS, Sketch
from syncd.replica.ledger import Ledger
from syncd.replica.replica import Replica
from syncd.strings.iblt import RatelessDecoder
from syncd.strings.party import Party, ProtocolError

_INLINE_RECORDS = 64


def send_folder(replica: Replica, ledger: Ledger, session: Session) -> Party[Done]:
    """Speaks first."""
    if session.dry_run:
        message = yield from _offer(replica, ledger, session)
    else:
        with exclusively(ledger.offering):
            try:
                message = yield from _offer(replica, ledger, session)
            finally:
                ledger.offered = ledger.agreement.sent_seq
    session.on_noted()
    while not isinstance(message, Done):
        if isinstance(message, Applied):
            session.on_changes(message.changes)
        elif isinstance(message, Fetch) and not session.dry_run:
            yield from serve_fetch(replica, message, session)
        else:
            raise ProtocolError(f"did not expect {type(message).__name__}")
        message = yield from expect(Message)
    return message


def _offer(replica: Replica, ledger: Ledger, session: Session) -> Party[Message]:
    """Tell the receiver of every record that it lacks. Its next message, returned, acknowledges them."""
    index = replica.index
    with replica.lock:  # A rename is in the index whole or not at all.
        sketch, disputes, partial = index.sketch(), ledger.disputes, replica.me.seeding
        since = None if session.dry_run else ledger.agreement.sent_digest
        unsent = ledger.unsent(sketch.head) if since else []
        backlog = sum(index.log_length(*stretch) for stretch in unsent)
        log = (page for stretch in unsent for page in index.log(*stretch))
        inline = None
        if since and backlog <= _INLINE_RECORDS:
            records = [record for page in log for record in page]
            blocks = list(pack_records(records)) if records else [b""]
            inline, log = blocks[0] if len(blocks) == 1 else None, (page for page in [records])
        is_long = backlog > _INLINE_RECORDS
        saves = [path for seq, path in replica.lone_saves if is_long and seq > ledger.agreement.sent_seq]
    if not session.dry_run:
        ledger.offered = sketch.head
    flags = replica.settings.mode.receives, session.itemize, session.dry_run, partial
    yield pack(
        Offer(replica.me.id, sketch.digest, since, backlog, inline, *flags, tuple(saves[-MOST_URGENT:]))
    )
    answer = yield from expect(Message)
    if isinstance(answer, WantLog) and not since:
        raise ProtocolError("there is no log without an agreement")
    if isinstance(answer, WantLog | WantAll | Cells):
        keys = (yield from _differing_keys(sketch, answer)) if isinstance(answer, Cells) else None
        if isinstance(answer, WantLog):
            yield from _list(log)
        else:
            yield from _list(index.log(0, sketch.head) if keys is None else index.with_keys(keys))
        answer = yield from expect(Message)
    if not isinstance(answer, Fetch | Applied | Done):
        raise ProtocolError(f"did not expect {type(answer).__name__}")
    if not session.dry_run:
        ledger.acknowledged(sketch.head, sketch.digest, disputes)
    return answer


def _differing_keys(sketch: Sketch, message: Cells) -> Party[set[bytes] | None]:
    """Peel the receiver's cells against ours. None where listing everything is the better deal."""
    decoder = RatelessDecoder(CELLS)
    # A cell costs a quarter of a record, and only the records that both sides have can be saved.
    budget = min(2 * min(sketch.count, message.count), MOST_CELLS)
    at_least = abs(sketch.count - message.count)
    asked = len(message.cells) // CELLS.cell_bytes
    while True:
        if not 0 < asked * CELLS.cell_bytes == len(message.cells) or asked > MOST_CELLS_AT_ONCE:
            raise ProtocolError(f"got {len(message.cells)} bytes where {asked} cells were due")
        decoder.add(message.cells, sketch.take(asked))
        if decoder.done:
            keys = decoder.keys()
            return {keys[at : at + CELLS.key_bytes] for at in range(0, len(keys), CELLS.key_bytes)}
        estimate = decoder.estimate()
        likely = max(at_least, estimate or 0) * 3 // 2
        total = max(likely, decoder.cells * 5 // 4 + 8 if estimate else decoder.cells * 3)
        if likely > budget or decoder.cells >= budget:
            return None
        asked = min(total, budget, decoder.cells + MOST_CELLS_AT_ONCE) - decoder.cells
        yield pack(MoreCells(asked))
        message = yield from expect(Cells)


def _list(pages: Iterable[list[Record]]) -> Party[None]:
    previous = None
    for page in pages:
        for block in pack_records(page):
            if previous:
                yield pack(Records(previous, last=False))
            previous = block
    yield pack(Records(previous or b"", last=True))


def serve_fetch(replica: Replica, fetch: Fetch, session: Session) -> Party[None]:
    """A peer names content, never a path, and gets only what the index has announced."""
    width = HASH_BYTES if fetch.retry else FINGERPRINT_BYTES
    count, ragged = divmod(len(fetch.hashes), width)
    if ragged or not 0 < count <= MOST_FETCHED:
        raise ProtocolError(f"a fetch names 1 to {MOST_FETCHED} files by {width} bytes each")
    names = [fetch.hashes[at : at + width] for at in range(0, count * width, width)]
    # Sending a file of another size would break the whole batch. Left out, it is asked for by its whole hash.
    ambiguous = set() if fetch.retry else replica.index.ambiguous(names)
    holders = replica.index.announced_holders(names)
    rows = [None if name in ambiguous else row for name, row in zip(names, holders, strict=True)]
    with closing(OpenFiles(replica, filter(None, rows))) as opened:
        files = [
            IndexedFile(opened, row, fetch.starts.get(position, 0), first_try=not fetch.retry)
            if row
            else None
            for position, row in enumerate(rows)
        ]
        if any(file and file.size < 0 for file in files):
            raise ProtocolError("a fetch starts past the end of its file")
        served = [file for file in files if file]
        session.files_left, session.bytes_left = fetch.files_left, fetch.bytes_left
        session.current = next((row.path for row in rows if row), b"")
        session.bytes_in_batch = lambda: sum(min(file.bytes_read, file.size) for file in served)
        outcomes = yield from delta.send(
            files,
            seed=fetch.seed,
            link_rate=session.link_rate,
            tuning=session.tuning,
            sent_before=session.sent_whole,
        )
    unserved = {at: name for at, name in enumerate(names) if not (rows[at] or name in ambiguous)}
    drifted = _drifted(replica, set(unserved.values()), width)
    gone = tuple(at for at, name in unserved.items() if name not in drifted)
    unreadable = tuple(
        at for at, file in enumerate(files) if (file.failure if file else names[at] in drifted)
    )
    yield pack(Fetched(gone, unreadable))
    sent = [
        Change(row.path, "sent", False, row.present.size, outcome.methods, outcome.wire_bytes)
        for row, outcome in zip(rows, outcomes, strict=True)
        if row and row.present and outcome.complete
    ]
    session.advance(len(sent), sum(change.size for change in sent))
    session.sent_whole += sum(change.size for change in sent if change.methods == (delta.Method.WHOLE,))
    session.on_sent(sent)


def _drifted(replica: Replica, names: set[bytes], width: int) -> set[bytes]:
    """Those that a receive-only replica still announces, though its user has changed the file."""
    pages = replica.index.adrift() if names else ()
    return names.intersection(row.record.content[:width] for page in pages for row in page if row.record)
