import errno

import pytest

from syncd.storage.conformance import StorageConformance
from syncd_plugins.local import syscalls
from tests.plugins.local.helpers import failing, unconnected


class TestLocal(StorageConformance):
    @pytest.fixture
    def storage(self, tmp_path):
        return unconnected(tmp_path)


class TestLocalWithoutRoot(StorageConformance):
    @pytest.fixture
    def storage(self, unprivileged):
        return unconnected(unprivileged)


class TestLocalWithoutLinuxCalls(StorageConformance):
    @pytest.fixture
    def storage(self, tmp_path, monkeypatch):
        for call in ("rename", "open_without_links"):
            monkeypatch.setattr(syscalls, call, failing(errno.ENOSYS))
        return unconnected(tmp_path)


class TestLocalWithoutHardLinksEither(StorageConformance):
    @pytest.fixture
    def storage(self, tmp_path, monkeypatch):
        monkeypatch.setattr(syscalls, "rename", failing(errno.EINVAL))
        monkeypatch.setattr("os.link", failing(errno.EPERM))
        return unconnected(tmp_path)
