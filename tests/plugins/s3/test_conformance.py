import pytest

from syncd.storage.conformance import StorageConformance


class TestS3(StorageConformance):
    @pytest.fixture
    def storage(self, new_storage):
        return new_storage()
