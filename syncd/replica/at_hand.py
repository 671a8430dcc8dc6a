"""Staging what needs no peer: links, and content that is in the folder or has only just left it."""

from collections.abc import Callable
from contextlib import closing, suppress

from syncd.delta import Method, Unreadable
from syncd.model.record import Kind
from syncd.replica.batch import Batch, Job
from syncd.replica.contents import IndexedFile, OpenFiles
from syncd.replica.hashing import READ_SIZE
from syncd.replica.replica import Replica
from syncd.replica.staging import Arrival, draft_name
from syncd.storage import Changed, Missing, Permanent


def stage_locally(batch: Batch, files: OpenFiles, arrivals: list[Arrival], *, from_history: bool) -> None:
    """Stage all that needs no peer, and leave in `arrivals` those that do."""
    for job in batch.jobs:
        if job.source:
            job.methods = (Method.LOCAL,) if job.step.record.kind is Kind.FILE else ()
        elif job.needs_content and job.step.record.kind is Kind.SYMLINK:
            _stage_link(batch, job)
        elif job.needs_content:
            arrivals.append(arrival := Arrival(batch, job))
            arrival.resume()
            if job.copy_of and job.needs_content:
                _copy(IndexedFile(files, job.copy_of).read, arrival)
            if from_history and job.needs_content:
                _copy_from_history(batch.replica, arrival)
            if job.draft:
                job.methods = (Method.LOCAL,)
            elif not (job.peer_has_content or arrival.failed):
                batch.look_again(job, "it keeps changing while it is copied", job.ticket.record.path)
            if job.draft or arrival.failed or not job.peer_has_content:
                arrivals.pop().close()


def _stage_link(batch: Batch, job: Job) -> None:
    record = job.step.record
    name = draft_name(job.ticket.record.path, record)
    try:
        batch.replica.storage.stage_link(name, record.content, record.mtime_ns)
        job.draft = name
    except (Permanent, Missing, Changed) as error:
        batch.fail(job, str(error))


def _copy_from_history(replica: Replica, arrival: Arrival) -> None:
    """It may have been pruned or written to since, and is then fetched after all."""
    if location := replica.history.location_of(arrival.job.step.record.content):
        with suppress(Missing, Changed, Permanent), closing(replica.storage.open(location)) as reader:
            _copy(reader.read, arrival)


def _copy(read: Callable[[int, int], bytes], arrival: Arrival) -> None:
    with suppress(Unreadable, Missing, Changed, Permanent):
        for offset in range(arrival.written, arrival.size, READ_SIZE):
            arrival.write(read(offset, min(READ_SIZE, arrival.size - offset)))
    if arrival.job.needs_content:
        arrival.start_over()
