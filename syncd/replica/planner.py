"""From a batch's tickets to its jobs: what each needs, what is in its way, and what is here to reuse."""

import logging
from collections import defaultdict

from syncd.model import vector
from syncd.model.merge import Policy
from syncd.model.paths import ancestors_of, name_of, parent_of
from syncd.model.plan import Action, Phase, Step, plan
from syncd.model.record import Kind, Row
from syncd.replica.batch import Batch, Job
from syncd.replica.inbox import State, Ticket
from syncd.replica.intake import TOO_MANY_EDITORS, is_ignored
from syncd.text import show

log = logging.getLogger("syncd")

_WORTH_WAITING_FOR_A_TWIN = 4096
_WORTH_GUESSING_A_BASIS = 64 << 10
_MOST_BASIS_CANDIDATES = 8192


def plan_batch(batch: Batch, *, reuse: bool = True, after: Batch | None = None) -> None:
    """Without `reuse`, files are still moved, but never copied or patched. `after` is still being applied."""
    replica = batch.replica
    rows = replica.index.rows(ticket.record.path for ticket in batch.tickets)
    parents, targets = _Parents(batch), set[bytes]()
    for ticket in batch.tickets:
        row = rows.get(ticket.record.path)
        if is_ignored(replica, ticket.record, row):
            batch.park(ticket, State.IGNORED)
            continue
        step = plan(ticket.record, row, batch.policy, replica.index.row)
        if step.action is Action.NOTHING:
            batch.settled.append(ticket)
        elif step.phase > ticket.phase or (step.action is Action.DELETE and step.phase != ticket.phase):
            batch.postpone(ticket, step)
        elif reason := _cannot_be_held(batch, step):
            batch.park(ticket, State.FAILED, reason)
        elif step.record.path not in targets and parents.admit(ticket, step):
            targets.add(step.record.path)
            batch.jobs.append(Job(ticket, step, basis=row if reuse and _is_file(row) else None))
    _hold_mass_deletion(batch)
    _wait_for_children(batch)
    _find_local_content(batch, reuse, {job.step.record.content for job in after.jobs} if after else set())
    if reuse:
        _guess_bases(batch)


def awaits_deletions(batch: Batch, children: list[bytes]) -> bool:
    """Whether the peer has also deleted some of `children`, and that is still to be applied."""
    settled = {ticket.id for ticket in batch.settled}
    return any(
        ticket.peer == batch.ledger.number and ticket.record.kind is Kind.DELETED and ticket.id not in settled
        for ticket in batch.replica.inbox.at(children)
    )


def _is_file(row: Row | None) -> bool:
    return row is not None and row.present is not None and row.present.kind is Kind.FILE


def _cannot_be_held(batch: Batch, step: Step) -> str | None:
    if len(step.record.vector) > vector.LONGEST:
        return TOO_MANY_EDITORS
    if step.record.kind is Kind.SYMLINK and not batch.replica.storage.capabilities.symlinks:
        return "this storage cannot hold symbolic links"
    return None


class _Parents:
    """Nothing is written below a path unless the index says that it is a directory, or was one."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._usable = {b""}
        self._obstacles: dict[bytes, str | None] = {}

    def admit(self, ticket: Ticket, step: Step) -> bool:
        record = step.record
        if record.kind is Kind.DELETED:
            return True
        parent = parent_of(record.path)
        if parent not in self._usable and parent not in self._obstacles:
            self._judge(parent)
        if parent in self._obstacles:
            self._batch.park(ticket, State.BLOCKED, self._obstacles[parent])
            return False
        if record.kind is Kind.DIRECTORY:
            self._usable.add(record.path)
            self._obstacles.pop(record.path, None)
        return True

    def _judge(self, parent: bytes) -> None:
        replica, peer = self._batch.replica, self._batch.ledger.number
        for path in (parent, *ancestors_of(parent)):
            if path in self._usable:
                break
            row = replica.index.row(path)
            if row and row.is_directory:
                break
            awaited = [ticket for ticket in replica.inbox.at([path]) if ticket.peer == peer]
            if any(ticket.record.kind is Kind.DIRECTORY for ticket in awaited):
                self._obstacles[parent] = None
                return
            if row and row.drift and row.record and row.record.kind is Kind.DIRECTORY:
                # A receive-only folder's own file stands where the directory was, and has to give way.
                replica.inbox.add(peer, [(row.record, plan(row.record, row, Policy.PICK, replica.index.row))])
                self._obstacles[parent] = None
                return
            if row is None or row.present:
                self._obstacles[parent] = f"{show(path)} is not a directory here"
                return
        self._usable.add(parent)


def _hold_mass_deletion(batch: Batch) -> None:
    replica, inbox, peer = batch.replica, batch.replica.inbox, batch.ledger.number
    unasked = [job for job in batch.jobs if job.step.action is Action.DELETE and not job.ticket.approved]
    if not unasked:
        return
    in_batch = sum(ticket.phase == Phase.DELETIONS and not ticket.approved for ticket in batch.tickets)
    already_held = inbox.count_held()
    waiting = len(unasked) + max(inbox.count_deletions(peer) - in_batch, 0) + already_held
    if replica.guard.allows(waiting, replica.index.totals.files):
        return
    with replica.db.transaction():
        batch.write_verdicts()
        inbox.hold_deletions(peer)
    held = set(unasked)
    batch.jobs = [job for job in batch.jobs if job not in held]
    if not already_held:
        log.warning(
            "%s: holding the deletion of %d files until `syncd approve` or `syncd reject`",
            *(replica.settings.label, inbox.count_held()),
        )


def _wait_for_children(batch: Batch) -> None:
    """A directory gives way to a file only after the deletions within it, so do not fetch the file yet."""
    for job in [job for job in batch.jobs if job.step.phase is Phase.DIRECTORY_REPLACEMENTS]:
        if awaits_deletions(batch, [row.path for row in batch.replica.index.children(job.path)]):
            batch.park(job.ticket, State.BLOCKED)
            batch.jobs.remove(job)


def _find_local_content(batch: Batch, reuse: bool, arriving: set[bytes]) -> None:
    by_content: dict[bytes, list[Job]] = defaultdict(list)
    for job in batch.jobs:
        if job.step.action is Action.WRITE and (fingerprint := job.step.record.fingerprint):
            by_content[fingerprint].append(job)
    holders = batch.replica.index.holders(list(by_content))
    twins: set[Job] = set()
    for fingerprint, jobs in by_content.items():
        if holder := holders.get(fingerprint):
            _find_moves(batch, fingerprint, jobs)
            for job in jobs:
                if reuse or not job.peer_has_content:
                    job.copy_of = _best_source(batch, job, holder)
        elif reuse and jobs[0].step.record.size >= _WORTH_WAITING_FOR_A_TWIN:
            # A later batch copies them from the first.
            twins.update(jobs if jobs[0].step.record.content in arriving else jobs[1:])
    if twins:
        batch.jobs = [job for job in batch.jobs if job not in twins]


def _best_source(batch: Batch, job: Job, holder: Row) -> Row | None:
    # A conflict's loser is copied from its own path, which is what gets scanned if the copy fails.
    row = holder if job.peer_has_content else batch.replica.index.row(job.ticket.record.path)
    return row if row and row.present and row.present.same_content(job.step.record) else None


def _find_moves(batch: Batch, fingerprint: bytes, jobs: list[Job]) -> None:
    replica = batch.replica
    vacant = [
        job for job in jobs if not (job.step.before and job.step.before.stamp) and not job.step.saves_loser
    ]
    # One that has failed before is copied, so that a source which cannot be moved does not fail it for ever.
    vacant = [job for job in vacant if not job.ticket.tries]
    if not vacant:
        return
    tickets = replica.inbox.deleting(batch.ledger.number, fingerprint, len(vacant), but=replica.claimed)
    rows = replica.index.rows(ticket.record.path for ticket in tickets)
    for ticket, job in zip(tickets, vacant, strict=False):
        row = rows.get(ticket.record.path)
        step = plan(ticket.record, row, batch.policy, replica.index.row)
        fits = row and row.present and row.present.same_content(job.step.record)
        if fits and step.action is Action.DELETE and batch.claim(ticket.record.path):
            job.source = Job(ticket, step)


def _guess_bases(batch: Batch) -> None:
    """A new file may be a deleted one, moved and edited: try one of its name, or else one of its size."""
    replica = batch.replica
    new = [job for job in batch.jobs if job.needs_content and not job.basis and not job.copy_of]
    tickets = new and replica.inbox.ready(
        batch.ledger.number, Phase.DELETIONS, 2**63 - 1, _MOST_BASIS_CANDIDATES
    )
    if not tickets:
        return
    rows = replica.index.rows(ticket.record.path for ticket in tickets).values()
    sizes = {row: row.present.size for row in rows if row.present and _is_file(row)}
    by_name: dict[bytes, list[Row]] = defaultdict(list)
    for row in sizes:
        by_name[name_of(row.path)].append(row)
    large = [row for row, size in sizes.items() if size >= _WORTH_GUESSING_A_BASIS][:256]
    for job in new:
        size = job.step.record.size
        candidates = by_name.get(name_of(job.path), large)[:256]
        distances = {row: abs(sizes[row] - size) for row in candidates}
        nearest = min(distances, key=distances.__getitem__, default=None)
        if nearest and distances[nearest] <= size // 2:
            job.basis = nearest
