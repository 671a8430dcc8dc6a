"""What a replica does when nothing is asked of it."""

from syncd.replica import upkeep
from syncd.storage.memory import MemoryStorage
from tests.field.helpers import in_sync


def test_tidying_asks_nothing_of_the_storage_until_something_changes(sites):
    a, b = sites(b={"storage": MemoryStorage()})
    asked = []
    b.storage.before = lambda operation, path: asked.append(operation)
    for content in (b"one", b"two"):
        in_sync([a, b], {"file": content})
        asked.clear()
        upkeep.tidy(b.replica)
        assert "drafts" in asked
        asked.clear()
        upkeep.tidy(b.replica)
        assert asked == []
