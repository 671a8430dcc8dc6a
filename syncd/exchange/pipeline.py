"""Working through the inbox. In a long queue, one batch is applied while the next one's content arrives."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack

from syncd.exchange.fetching import gather_content
from syncd.exchange.session import Session
from syncd.model.plan import Phase
from syncd.replica.applier import apply_batch
from syncd.replica.batch import Batch, Change
from syncd.replica.planner import plan_batch
from syncd.strings.party import Party


def work_through(
    take_batch: Callable[[], Batch | None], session: Session, report: Callable[[list[Change]], Party[None]]
) -> Party[None]:
    behind = _Behind(session)
    try:
        while (batch := take_batch()) or behind.batch:
            if batch is None:
                yield from report(behind.finish())
                continue
            with ExitStack() as claims:
                claims.enter_context(batch)
                plan_batch(batch, reuse=not session.sender_is_near, after=behind.batch)
                yield from gather_content(batch, session)
                session.advance(len(batch.tickets), sum(job.step.record.size for job in batch.jobs))
                changes = behind.finish()
                # Only then is the next batch independent of this one, whatever becomes of it.
                only_files = all(ticket.phase == Phase.SMALL_FILES for ticket in batch.tickets)
                if session.executor and batch.has_sequel and only_files:
                    behind.start(batch)
                    claims.pop_all()
                else:
                    changes += _apply(batch, session)
            yield from report(changes)
    finally:
        behind.abandon()


def _apply(batch: Batch, session: Session) -> list[Change]:
    changes = apply_batch(batch)
    if changes:
        session.on_changes(changes)
    return changes


def _apply_apart(batch: Batch, session: Session) -> list[Change]:
    with batch, batch.replica.gate.entered():
        return _apply(batch, session)


class _Behind:
    """The batch that another thread is applying."""

    def __init__(self, session: Session) -> None:
        self.batch: Batch | None = None
        self._session = session
        self._future: Future[list[Change]] | None = None

    def start(self, batch: Batch) -> None:
        assert self._session.executor is not None
        self.batch, self._future = batch, self._session.executor.submit(_apply_apart, batch, self._session)

    def finish(self) -> list[Change]:
        changes = self._future.result() if self._future else []
        self.batch = self._future = None
        return changes

    def abandon(self) -> None:
        if self._future and self.batch:
            with self.batch:
                if self._future.cancel():
                    self.batch.keep_drafts()
                else:
                    wait([self._future])
