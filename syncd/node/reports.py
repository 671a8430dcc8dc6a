"""What a node tells its user. As JSON these are the output of `--json`, so their fields are public.

Paths are text, escaped by `syncd.text.show`. Times are seconds since 1970.
"""

from typing import Literal, TypeAlias

from msgspec import Struct

Direction: TypeAlias = Literal["in", "out"]


class Remark(Struct, frozen=True):
    """Something that a user should know about a folder, or about one path in it."""

    folder: str
    message: str
    path: str | None = None


class ChangeReport(Struct):
    time: float
    folder: str
    partner: str
    """The peer's name, or the mirror's location."""
    direction: Direction
    path: str
    action: str
    """created, updated, deleted, moved, metadata or conflict; or sent, where the peer did not say which."""
    is_directory: bool
    size: int
    methods: list[str]
    wire_bytes: int


class Transfer(Struct):
    folder: str
    partner: str
    direction: Direction
    started: float
    path: str
    files_done: int
    files_total: int
    bytes_done: int
    bytes_total: int


class PartnerStatus(Struct):
    """How one folder stands with one peer or mirror."""

    name: str
    is_mirror: bool
    in_sync: bool
    state: str
    """A few words: in sync, syncing, offline, ..."""


class FolderStatus(Struct):
    name: str
    path: str
    mode: str
    state: str
    """scanning, ready, halted or paused."""
    in_sync: bool
    files: int
    size: int
    waiting: int
    """Records from peers that are yet to be applied."""
    held_deletions: int
    held_paths: list[str]
    """The first few."""
    conflicts: int
    local_changes: int
    """Paths at which a receive-only folder, or a mirror, differs from what it was given."""
    partners: list[PartnerStatus]


class PeerStatus(Struct):
    name: str
    id: str
    address: str | None
    connected: bool
    last_seen: float | None
    error: str | None
    bytes_sent: int
    bytes_received: int


class Totals(Struct):
    """Since the daemon started."""

    files_changed: int = 0
    bytes_changed: int = 0
    methods: dict[str, int] = {}


class TrafficSample(Struct):
    """One stretch of time, from `time` on."""

    time: float
    bytes_sent: int = 0
    bytes_received: int = 0
    bytes_changed: int = 0
    """The size of the files that those bytes brought up to date."""


class Status(Struct):
    in_sync: bool
    running: bool
    """Whether a daemon gave this answer."""
    name: str
    id: str
    version: str
    folders: list[FolderStatus]
    peers: list[PeerStatus]
    transfers: list[Transfer]
    problems: list[Remark]
    """Why it is not in sync, each with what to do."""
    notices: list[Remark]


class SyncReport(Struct):
    in_sync: bool
    dry_run: bool
    files_changed: int
    bytes_changed: int
    bytes_sent: int
    bytes_received: int
    round_trips: int
    methods: dict[str, int]
    seconds: float
    problems: list[Remark]
    notices: list[Remark]


class FileFacts(Struct):
    kind: str
    """file, symlink or directory."""
    size: int
    mtime: float


class ConflictReport(Struct):
    folder: str
    path: str
    copy: str
    device: str
    """Where the copy's version was written."""
    current_file: FileFacts | None
    copy_file: FileFacts


class VersionReport(Struct):
    folder: str
    path: str
    replaced: str
    """When it went to history, in ISO 8601 to the microsecond. `restore --at` takes this."""
    file: FileFacts
