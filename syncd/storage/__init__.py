"""The storage plugin contract. Everything named here is public; see docs/plugins.md."""

from syncd.storage.contract import (
    PRIVATE,
    Capabilities,
    Draft,
    Entry,
    EntryKind,
    Hint,
    Listing,
    Options,
    Reader,
    SmallFile,
    Storage,
    WatchListener,
)
from syncd.storage.errors import Changed, Missing, NoRoot, Permanent, StorageError, Transient

__all__ = [
    "PRIVATE",
    "Capabilities",
    "Changed",
    "Draft",
    "Entry",
    "EntryKind",
    "Hint",
    "Listing",
    "Missing",
    "NoRoot",
    "Options",
    "Permanent",
    "Reader",
    "SmallFile",
    "Storage",
    "StorageError",
    "Transient",
    "WatchListener",
]
