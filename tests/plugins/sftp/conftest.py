import pytest

from syncd_plugins.sftp import SftpStorage
from tests.support.sftp_server import SftpServer


@pytest.fixture(scope="session")
def server():
    with SftpServer(unprivileged=True) as server:
        yield server


@pytest.fixture
def root(server):
    return server.new_root()


@pytest.fixture
def new_storage(server, root, tmp_path):
    made = []

    def make(url=None, **options):
        options = SftpStorage.options_model(**{**server.options, **options})
        made.append(SftpStorage(url or server.url(root), options, tmp_path / "scratch"))
        return made[-1]

    yield make
    for storage in made:
        storage.close()


@pytest.fixture
def storage(new_storage):
    storage = new_storage()
    storage.connect(create=True)
    return storage
