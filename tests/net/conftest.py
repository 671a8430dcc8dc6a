from contextlib import closing

import pytest

from tests.net.plain_client import Key, PlainClient
from tests.support.devices import Device, snapshot


class Host(Device):
    """A daemon that shares `f` with the peer `plain`, and nothing with the peer `other`."""

    def __init__(self, home):
        super().__init__(home)
        self.keys = {name: Key(home / f"{name}.pem") for name in ("plain", "other", "stranger")}
        self.peers = [{"name": name, "id": self.keys[name].id} for name in ("plain", "other")]
        self.folder |= {"peers": ["plain"], "ignore": ["*.secret"]}
        self.outside = home / "outside"
        self.outside.mkdir()
        (self.outside / "precious").write_bytes(b"outside the folder")
        (self.root / "door").symlink_to(self.outside)
        (self.root / "shortcut").symlink_to(self.outside / "precious")
        self.put("keys.secret", b"ignored here")
        self.put("canary", b"still serving\n" * 100)

    def client(self, name="plain", context=None):
        return closing(PlainClient(self.keys[name], self.port, self.id, context))


@pytest.fixture(scope="session")
def shared_host(tmp_path_factory):
    host = Host(tmp_path_factory.mktemp("net") / "host")
    try:
        yield host.start()
    finally:
        host.stop()


@pytest.fixture
def host(shared_host):
    """After each test it must still serve, with a clean log, and have touched nothing outside its folder."""
    host, logged, outside = shared_host, len(shared_host.log), snapshot(shared_host.outside)
    yield host
    log = host.log[logged:]
    print(log[:5000])
    assert "Traceback" not in log
    assert "halted" not in log
    assert all(line.isprintable() and len(line) < 10_000 for line in log.split("\n"))
    assert snapshot(host.outside) == outside
    assert not list(host.home.glob("escaped*"))
    with host.client() as client:
        assert client.get(b"canary") == host.get("canary")


@pytest.fixture
def client(host):
    """It has said hello with a new epoch, which ends whatever an earlier test left open."""
    with host.client() as client:
        client.hello()
        yield client
