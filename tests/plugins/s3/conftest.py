import os

import pytest

from syncd_plugins.s3 import S3Storage
from tests.plugins.s3.relay import Relay
from tests.support.seaweed import shared_seaweed


@pytest.fixture(autouse=True)
def _no_aws_variables(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)


@pytest.fixture
def server():
    return shared_seaweed()


@pytest.fixture
def prefix(server):
    return server.new_prefix()


@pytest.fixture
def relay(server):
    with Relay(server) as relay:
        yield relay


@pytest.fixture
def new_storage(server, prefix, tmp_path):
    made = []

    def make(url=None, **options):
        options = S3Storage.options_model(**{**server.options, **options})
        made.append(S3Storage(url or server.url(prefix), options, tmp_path / "scratch"))
        return made[-1]

    yield make
    for storage in made:
        storage.close()


@pytest.fixture
def storage(new_storage, relay):
    """Connected, through the relay."""
    storage = new_storage(endpoint=relay.endpoint)
    storage.connect(create=True)
    relay.requests.clear()
    return storage
