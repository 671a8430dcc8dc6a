"""The storage contract as a pytest class. A plugin joins by giving it one fixture:

    class TestMyStorage(StorageConformance):
        @pytest.fixture
        def storage(self, tmp_path):
            return MyStorage("my://server/an-unused-root", MyOptions(), tmp_path)

Each test gets a storage of its own, not yet connected, on a root that is empty or absent. The suite connects
and closes it, and asks of it only what its `capabilities` declare.
"""

import pytest

pytest.register_assert_rewrite(
    *(f"{__name__}.{part}" for part in ("helpers", "changing", "reading", "shortcuts", "writing"))
)

from syncd.storage.conformance.changing import Changing  # noqa: E402
from syncd.storage.conformance.reading import Reading  # noqa: E402
from syncd.storage.conformance.shortcuts import Shortcuts  # noqa: E402
from syncd.storage.conformance.writing import Writing  # noqa: E402

__all__ = ["StorageConformance"]


class StorageConformance(Reading, Writing, Changing, Shortcuts):
    """Subclass it under a name that starts with `Test`, and define the fixture `storage`."""
