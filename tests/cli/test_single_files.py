import json
import os
import signal

import pytest
from rapidfuzz.distance import Levenshtein

from syncd import config
from syncd.exchange.single import get_file
from syncd.node import one_file
from syncd.node.node import node_for_a_command
from tests.cli.helpers import begin, noise, syncd
from tests.support.devices import PATIENCE, Device, wait_for

OLD = noise(1_000_000)
NEW = OLD[:1000] + b"inserted" + OLD[1000:700_000] + OLD[700_003:]
SMALL_OLD, SMALL_NEW = OLD[:5000], NEW[:5003]


@pytest.fixture(scope="module")
def a(tmp_path_factory):
    """It dials `b`, whose daemon holds the new files."""
    home = tmp_path_factory.mktemp("single")
    a, b = Device(home / "a"), Device(home / "b")
    a.dials(b), a.write_config()
    b.put("small", SMALL_NEW)
    file = b.put("d/new", NEW)
    file.chmod(0o751), os.utime(file, ns=(0, 1_234_567_890_123_456_789))
    b.start()
    yield a
    b.stop()
    assert "Traceback" not in b.log


def test_get_pays_for_the_difference(a, tmp_path):
    (old := tmp_path / "old").write_bytes(OLD)
    report = a.json("get", "b:f/./d/new", tmp_path, "--basis", old)
    status = (tmp_path / "new").stat()
    assert ((tmp_path / "new").read_bytes(), old.read_bytes()) == (NEW, OLD)
    assert (status.st_mode & 0o777, status.st_mtime_ns) == (0o751, 1_234_567_890_123_456_789)
    assert 0 < report["bytes_sent"] + report["bytes_received"] < len(NEW) // 50

    (link := tmp_path / "link").symlink_to(old)
    assert a.json("get", "b:f/d/new", link)["bytes_received"] < len(NEW) // 50
    assert (link.is_symlink(), old.read_bytes()) == (True, NEW)
    assert sorted(os.listdir(tmp_path)) == ["link", "new", "old"]
    assert not list(a.state.glob("*.db"))


def test_a_failed_get_leaves_the_destination_alone(a, tmp_path):
    (dest := tmp_path / "dest").write_bytes(b"mine")
    os.mkfifo(tmp_path / "pipe")
    assert "no file absent" in a.run("get", "b:f/absent", dest, code=1).stderr
    assert "not a regular file" in a.run("get", "b:f/small", tmp_path / "pipe", code=2).stderr
    assert "PEER:FOLDER/PATH" in a.run("get", "b:f", dest, code=2).stderr
    assert (sorted(os.listdir(tmp_path)), dest.read_bytes()) == (["dest", "pipe"], b"mine")


def test_an_interrupted_get_leaves_nothing(a, tmp_path, monkeypatch):
    monkeypatch.setitem(a.settings, "bandwidth_limit", "10kB/s")
    command = begin(a, "get", "b:f/d/new", tmp_path / "dest")
    descriptors = f"/proc/{command.pid}/fd"
    wait_for(lambda: any(str(tmp_path) in os.readlink(f"{descriptors}/{n}") for n in os.listdir(descriptors)))
    command.send_signal(signal.SIGINT)
    assert command.communicate(timeout=PATIENCE)[1] == "syncd: interrupted\n"
    assert os.listdir(tmp_path) == []


async def test_a_basis_that_lies_costs_two_retries_and_never_a_wrong_file(a, tmp_path, monkeypatch):
    """The sink spoils every file that is rebuilt from a basis, as a false match would."""
    attempts = []

    def spoiling(path, basis, open_sink, seed):
        attempts.append((basis is not None, seed))

        def spoilt(record):
            (sink := open_sink(record)).write(b"!" if basis else b"")
            return sink

        return get_file(path, basis, spoilt, seed)

    monkeypatch.setattr(one_file, "get_file", spoiling)
    (dest := tmp_path / "dest").write_bytes(OLD)
    a.write_config()
    async with node_for_a_command(config.load(a.config)) as node:
        report = await one_file.get(node, one_file.Remote("b", "f", b"d/new"), dest, None)
    assert (dest.read_bytes(), report.methods) == (NEW, ["whole"])
    assert [with_basis for with_basis, _ in attempts] == [True, True, False]
    assert len({seed for _, seed in attempts}) > 1


def test_distance_to_a_local_file_and_to_a_peers(a, tmp_path):
    (old := tmp_path / "old").write_bytes(SMALL_OLD)
    (tmp_path / "b:f").mkdir()
    (tmp_path / "b:f/small").write_bytes(SMALL_NEW)
    expected = Levenshtein.distance(SMALL_OLD, SMALL_NEW)
    absent = ("--config", "absent.toml")
    local = json.loads(syncd("distance", "old", "b:f/small", "--json", *absent, cwd=tmp_path).stdout)
    remote = a.json("distance", old, "b:f/small")
    assert local["distance"] == remote["distance"] == expected
    assert local["method"] == remote["method"] == "iblt"
    assert 0 < remote["bits"] < 8 * len(SMALL_NEW) and remote["rounds"] > 1
    assert a.run("distance", old, "b:f/small", "--method", "slide-noisy").stdout == f"{expected}\n"
    assert "cannot read" in syncd("distance", old, tmp_path, code=2).stderr
