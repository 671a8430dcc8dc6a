"""From a peer's record to the next thing to do about it. Each step names the state it expects to find."""

from collections.abc import Callable
from enum import Enum, IntEnum, auto
from itertools import count

import msgspec

from syncd.model.conflict import conflict_copy
from syncd.model.merge import Policy, merge
from syncd.model.record import Kind, Record, Row
from syncd.model.vector import Order, compare

LARGE_FILE = 32 << 20
"""From this size a file is scanned and fetched apart from the small ones, so as not to hold them up."""


class Action(Enum):
    NOTHING = auto()
    NOTE = auto()
    """Only the index changes."""
    RETOUCH = auto()
    """The content stays, and the mode or mtime changes."""
    WRITE = auto()
    MAKE_DIRECTORY = auto()
    DELETE = auto()
    REMOVE_DIRECTORY = auto()


class Phase(IntEnum):
    """The order of work. Deletions come late, so that a renamed file is still there to be moved."""

    DIRECTORIES = 0
    SMALL_FILES = 1
    LARGE_FILES = 2
    DELETIONS = 3
    DIRECTORY_REMOVALS = 4
    DIRECTORY_REPLACEMENTS = 5


class Step(msgspec.Struct, frozen=True, gc=False):
    action: Action
    record: Record
    """What its path holds afterwards."""
    before: Row | None
    saves_loser: bool = False
    """This makes a conflict copy. Once that is safe, planning again gives the step for the path itself."""

    @property
    def leaves_gap(self) -> bool:
        """A change to or from a directory takes two operations, and a crash can come between them."""
        if self.saves_loser:
            return False
        return self.action is Action.MAKE_DIRECTORY or self.phase is Phase.DIRECTORY_REPLACEMENTS

    @property
    def phase(self) -> Phase:
        if self.action is Action.WRITE:
            if self.before is not None and self.before.holds_directory:
                return Phase.DIRECTORY_REPLACEMENTS
            return Phase.LARGE_FILES if self.record.size >= LARGE_FILE else Phase.SMALL_FILES
        if self.action is Action.DELETE:
            return Phase.DELETIONS
        return Phase.DIRECTORY_REMOVALS if self.action is Action.REMOVE_DIRECTORY else Phase.DIRECTORIES


def plan(incoming: Record, row: Row | None, policy: Policy, row_at: Callable[[bytes], Row | None]) -> Step:
    if row is None:
        return _step_to(incoming, None)
    target, loser = merge(row.record, incoming, policy)
    if loser is not None and (saving := _step_to_save(loser, row_at)):
        return saving
    if target is row.record and not (row.drift and target.key == incoming.key):
        return Step(Action.NOTHING, target, row)
    return _step_to(target, row)


def _step_to_save(loser: Record, row_at: Callable[[bytes], Row | None]) -> Step | None:
    """None once the loser has its copy, or someone has since edited or deleted that copy."""
    for attempt in count():
        copy = conflict_copy(loser, attempt)
        row = row_at(copy.path)
        if row is None or row.record is None:
            return Step(Action.WRITE, copy, row, saves_loser=True)
        order, is_kept = compare(row.record.vector, copy.vector), row.record.same_content(copy)
        if order is Order.NEWER or (is_kept and order is Order.EQUAL):
            return None
        if is_kept or row.stamp is None:
            # A copy from an earlier conflict takes this one's vector too: a peer may be deleting it.
            target = merge(row.record, copy, Policy.MERGE)[0]
            return Step(_action(target, row) if is_kept else Action.WRITE, target, row, saves_loser=True)
    raise AssertionError("count() never ends")


def _step_to(target: Record, row: Row | None) -> Step:
    return Step(_action(target, row), target, row)


def _action(target: Record, row: Row | None) -> Action:
    present = row.present if row else None
    if target.kind is Kind.DELETED:
        if row is None or present is None or row.is_extra:
            return Action.NOTE
        return Action.REMOVE_DIRECTORY if present.kind is Kind.DIRECTORY else Action.DELETE
    if present is not None and present.same_content(target):
        same_time = target.kind is not Kind.FILE or present.mtime_ns == target.mtime_ns
        return Action.NOTE if same_time and present.mode == target.mode else Action.RETOUCH
    if target.kind is Kind.DIRECTORY:
        return Action.RETOUCH if row and row.is_leftover else Action.MAKE_DIRECTORY
    return Action.WRITE
