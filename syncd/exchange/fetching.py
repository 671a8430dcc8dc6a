"""Getting a batch's content into drafts: from this replica where it can, else from the sender.

A file whose hash comes out wrong is fetched again with a new seed, and then whole. Short hashes can so cost
bytes, but never correctness.
"""

from contextlib import closing

from syncd import delta
from syncd.exchange.messages import Fetch, Fetched, expect, pack
from syncd.exchange.session import Session
from syncd.model.record import FINGERPRINT_BYTES, HASH_BYTES
from syncd.replica.at_hand import stage_locally
from syncd.replica.batch import Batch
from syncd.replica.contents import IndexedFile, OpenFiles
from syncd.replica.staging import Arrival, SmallArrivals
from syncd.strings.party import Party

_ATTEMPTS = 3


def gather_content(batch: Batch, session: Session) -> Party[None]:
    arrivals: list[Arrival] = []
    with closing(OpenFiles(batch.replica)) as files:
        try:
            stage_locally(batch, files, arrivals, from_history=not session.sender_is_near)
            for attempt in range(_ATTEMPTS):
                if arrivals:
                    arrivals = yield from _fetch(batch, files, arrivals, attempt, session)
        except BaseException:
            for arrival in arrivals:
                arrival.close()
            batch.keep_drafts()
            raise
    for arrival in arrivals:
        batch.fail(arrival.job, "what the peer sends does not match the hash that it announced")


def _fetch(
    batch: Batch, files: OpenFiles, arrivals: list[Arrival], attempt: int, session: Session
) -> Party[list[Arrival]]:
    """Returns those that are worth another attempt."""
    use_bases = attempt < _ATTEMPTS - 1
    bases = [
        IndexedFile(files, a.job.basis, first_try=not attempt) if a.job.basis and use_bases else None
        for a in arrivals
    ]
    width, seed = HASH_BYTES if attempt else FINGERPRINT_BYTES, batch.replica.settings.rng.getrandbits(32)
    hashes = b"".join(arrival.job.step.record.content[:width] for arrival in arrivals)
    starts = {position: arrival.written for position, arrival in enumerate(arrivals) if arrival.written}
    session.current = arrivals[0].job.path
    session.bytes_in_batch = lambda: sum(arrival.written for arrival in arrivals)
    yield pack(Fetch(seed, hashes, bool(attempt), session.files_left, session.bytes_left, starts))
    for arrival, basis in zip(arrivals, bases, strict=True):
        arrival.replaces = basis if arrival.job.basis is arrival.job.step.before else None
    small = SmallArrivals(batch)
    wanted = [
        delta.Wanted(a.size - a.written, basis, small.sink_for(a))
        for a, basis in zip(arrivals, bases, strict=True)
    ]
    outcomes = yield from delta.receive(wanted, seed=seed, tuning=session.tuning)
    small.stage()
    fetched = yield from expect(Fetched)
    gone, unreadable, again = set(fetched.gone), set(fetched.unreadable), []
    for position, (arrival, basis, outcome) in enumerate(zip(arrivals, bases, outcomes, strict=True)):
        job = arrival.job
        job.methods = tuple(dict.fromkeys((*job.methods, *outcome.methods)))
        job.wire_bytes += outcome.wire_bytes
        if job.draft or arrival.failed:
            continue
        if position in gone:
            batch.settled.append(job.ticket)  # Whatever replaced it there is in the sender's next offer.
            arrival.close()
        elif position in unreadable:
            batch.fail(job, "the peer cannot read it, or it has changed there")
            arrival.close()
        else:
            if basis and basis.failure:
                job.basis = None
            arrival.start_over()
            again.append(arrival)
    return again
