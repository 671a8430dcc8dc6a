"""What passes over the control socket, as lines of JSON: a `Welcome`, one request, events, and an ending."""

from typing import ClassVar, TypeAlias

from msgspec import Raw, Struct

from syncd.node.reports import ChangeReport, Transfer


class Welcome(Struct):
    version: str
    config: bytes
    """The file that the daemon runs."""


class Request(Struct, tag=True):
    repeatable: ClassVar[bool] = False
    """Whether it can simply be made again when a daemon stops or reloads in the middle."""


class Sync(Request):
    repeatable = True
    folder: str | None
    dry_run: bool
    lists_changes: bool
    shows_progress: bool


class GetStatus(Request):
    repeatable = True


class ListConflicts(Request):
    repeatable = True
    folder: str | None


class ListHistory(Request):
    repeatable = True
    folder: str
    path: bytes
    mirror: str | None
    limit: int | None


class Resolve(Request):
    folder: str
    path: bytes
    keep: bytes


class Restore(Request):
    folder: str
    path: bytes
    at_microseconds: int | None
    mirror: str | None


class Approve(Request):
    folder: str


class Reject(Request):
    folder: str


class Revert(Request):
    folder: str


class Reset(Request):
    folder: str
    force: bool


class Pause(Request):
    repeatable = True
    folder: str | None
    paused: bool


class Reload(Request):
    """The one request that is for a daemon, and not for its node."""


Operation: TypeAlias = (
    Sync
    | GetStatus
    | ListConflicts
    | ListHistory
    | Resolve
    | Restore
    | Approve
    | Reject
    | Revert
    | Reset
    | Pause
)


class Changes(Struct, tag=True):
    changes: list[ChangeReport]


class Progress(Struct, tag=True):
    transfers: list[Transfer]


Event: TypeAlias = Changes | Progress


class Result(Struct, tag=True):
    value: Raw


class Failure(Struct, tag=True):
    message: str
    is_usage: bool
