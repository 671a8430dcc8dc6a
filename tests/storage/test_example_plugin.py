import pytest

from syncd.storage.conformance import StorageConformance
from syncd.storage.registry import open_storage, plugin_for
from tests.support.example_plugin import example_url, install_example_plugin


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(install_example_plugin(tmp_path_factory.mktemp("example")))
        yield
    plugin_for.cache_clear()


class TestExamplePlugin(StorageConformance):
    @pytest.fixture
    def storage(self, installed, tmp_path):
        return open_storage(example_url(tmp_path / "folder.db"), None, tmp_path)
