"""A storage in memory that can crash, for simulations and tests. See `MemoryStorage`."""

from syncd.storage.memory.storage import MemoryStorage
from syncd.storage.memory.user import Item, User

__all__ = ["Item", "MemoryStorage", "User"]
