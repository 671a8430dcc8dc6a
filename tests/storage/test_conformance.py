import pytest

from syncd.storage import Capabilities
from syncd.storage.conformance import StorageConformance
from syncd.storage.memory import MemoryStorage
from syncd.storage.retry import Retrying


class TestMemory(StorageConformance):
    @pytest.fixture
    def storage(self):
        return MemoryStorage(capabilities=Capabilities(watching=True, symlinks=True, modes=True))


class TestMemoryLikeFat(StorageConformance):
    @pytest.fixture
    def storage(self):
        return MemoryStorage(capabilities=Capabilities(folds_names=True, mtime_precision_ns=2 * 10**9))


class TestRetrying(StorageConformance):
    @pytest.fixture
    def storage(self):
        return Retrying(MemoryStorage(capabilities=Capabilities(watching=True, symlinks=True, modes=True)))
