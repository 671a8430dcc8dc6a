"""Who wins when two versions of a path meet. The rule is written here and nowhere else."""

from enum import Enum, auto

from syncd.model.record import Kind, Record
from syncd.model.vector import Order, compare, join

_STANDING = {Kind.DELETED: 0, Kind.FILE: 1, Kind.SYMLINK: 1, Kind.DIRECTORY: 2}


class Policy(Enum):
    """How a replica treats a version that is not simply newer than its own."""

    MERGE = auto()
    """Two-way: join the vectors, and keep the loser as a conflict copy."""
    PICK = auto()
    """Receive-only: hold the winner as it is, and leave the merging to the peers that write."""
    FOLLOW = auto()
    """Receive-only with one source that takes nothing back: hold whatever it holds."""


def merge(ours: Record | None, theirs: Record, policy: Policy) -> tuple[Record, Record | None]:
    """The version to hold (`ours` itself if nothing changes), and the content to keep beside it, if any."""
    if ours is None:
        return theirs, None
    order = compare(ours.vector, theirs.vector)
    if order is Order.EQUAL and ours.same_content(theirs) and ours.mode == theirs.mode:
        return ours, None
    if order is Order.OLDER or policy is Policy.FOLLOW:
        return theirs, None
    if order is Order.NEWER:
        return ours, None
    winner, loser = (ours, theirs) if _rank(ours) >= _rank(theirs) else (theirs, ours)
    if policy is Policy.PICK:
        return _later_edit(ours, theirs) or winner, None
    merged = winner if order is Order.EQUAL else winner.with_vector(join(ours.vector, theirs.vector))
    return merged, loser if loser.has_content and not loser.same_content(winner) else None


def _later_edit(ours: Record, theirs: Record) -> Record | None:
    """One author's edits are concurrent only if it lost its index, and if it is send-only nobody merges them.

    An edit's counter is its author's clock. What a first scan finds has a counter of 1, and no time.
    """
    first, second = (max(counter for _, counter in record.vector) for record in (ours, theirs))
    if ours.author != theirs.author or first == second or 1 in (first, second):
        return None
    return ours if first > second else theirs


def _rank(record: Record) -> tuple[object, ...]:
    """One total order. Of two modes the tighter wins, so that a merge never exposes anything."""
    return _STANDING[record.kind], record.mtime_ns, record.content, record.kind, -record.mode, record.vector
