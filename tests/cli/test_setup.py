import json
import os
import shlex

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tests.cli.helpers import everything_under, syncd
from tests.support.devices import free_port, wait_until_equal
from tests.support.sftp_server import SftpServer


def test_init_writes_a_private_state_and_prints_a_command_that_pairs(tmp_path, device):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("XDG_")} | {"HOME": str(tmp_path)}
    said = syncd("init", "--name", "my nas", "--listen", "127.0.0.1:7000", env=environment).stdout
    own_id = syncd("id", env=environment).stdout
    assert own_id.count("\n") == 1
    assert (tmp_path / ".local/state/syncd").stat().st_mode & 0o777 == 0o700
    assert "already exists" in syncd("init", env=environment, code=2).stderr

    other = device("other")
    other.run("peer add", *shlex.split(said.splitlines()[-1])[3:], "--all-folders")
    assert other.json("peer list") == [
        {"name": "my nas", "id": own_id.strip(), "address": "127.0.0.1:7000", "folders": ["f"]}
    ]


def test_running_daemons_pick_up_each_edit(device):
    a, b = device("a"), device("b")
    a.start(), b.start()
    a.config.write_text("# mine\n" + a.config.read_text())
    a.put("x", b"x")
    assert "own ID" in a.run("peer add", "b", a.id, code=2).stderr
    assert "picked it up" in a.run("peer add", "b", f"{b.id}@127.0.0.1:{b.port}", "--folder", "f").stdout
    b.run("peer add", "a", *a.id.lower().split("-"), "--folder", "f")
    assert "x" in wait_until_equal(a, b)

    for one, other in ((a, b), (b, a)):
        assert f"shared with {other.name}" in one.run("folder add", one.home / "more").stdout
    (b.home / "more/y").write_bytes(b"y")
    assert "y" in wait_until_equal(a.home / "more", b.home / "more")

    a.run("folder remove", "more")
    a.run("peer remove", "b")
    status = a.json("status", code=None)
    assert ([folder["name"] for folder in status["folders"]], status["peers"]) == (["f"], [])
    assert a.run("folder list").stdout.splitlines()[1].split() == ["f", str(a.root), "two-way", "-", "-"]
    assert (a.home / "more/y").exists()
    assert a.config.read_text().startswith("# mine\n")


def test_a_folder_added_with_a_mirror_is_copied_there(device):
    a = device("a")
    folder, mirror = a.home / "photos", a.home / "disk/photos"
    said = a.run("folder add", folder, "--no-peers", "--mirror", mirror).stdout
    assert f"mirrored to {mirror}." in said and f"{folder} was not there, and has been made" in said
    (folder / "x").write_bytes(b"x")
    a.run("sync", "photos")
    assert (mirror / "x").read_bytes() == b"x"


def test_adding_a_lost_folder_again_deletes_nothing(device):
    a = device("a")
    folder, mirror = a.home / "photos", a.home / "mirror"
    a.run("folder add", folder, "--mirror", mirror)
    (folder / "x").write_bytes(b"x")
    a.run("sync", "photos")
    a.run("folder remove", "photos")
    folder.rename(a.home / "elsewhere")
    assert "has been made" in a.run("folder add", folder, "--mirror", mirror).stdout
    done = a.run("sync", "photos", code=1)
    assert "marker" in done.stdout + done.stderr
    assert (mirror / "x").read_bytes() == b"x"


def test_a_folder_that_cannot_be_made_is_added_with_the_cause(device):
    a = device("a")
    (a.home / "file").touch()
    assert "cannot be made: Not a directory" in a.run("folder add", a.home / "file/photos").stdout
    assert [folder["name"] for folder in a.json("folder list")] == ["f", "photos"]


def test_a_misspelt_key_stops_id(device):
    a = device("a")
    a.settings["lisen"] = "127.0.0.1:1"
    done = a.run("id", code=2)
    assert (done.stdout, 'did you mean "listen"' in done.stderr) == ("", True)


@pytest.fixture
def sftp():
    with SftpServer(openssh=False) as server:
        yield server


def test_check_names_each_cause_and_writes_nothing(device, sftp):
    a, good, stranger, absent = map(device, ("a", "good", "stranger", "absent"))
    a.dials(good), a.dials(stranger), a.dials(absent, free_port())
    a.dials(device("impostor"), good.port)
    good.folder["peers"], stranger.peers, stranger.folder["peers"] = [], [], []
    good.start(), stranger.start()
    a.folder |= {"mirrors": [str(a.home / "new"), sftp.url(sftp.new_root())], "on_change": ["./absent"]}
    (wrong_key := a.home / "wrong-key").write_bytes(
        Ed25519PrivateKey.generate().private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())
    )
    a.settings["storage"] = {"sftp": {**sftp.options, "private_key": str(wrong_key)}}
    a.write_config()
    before = everything_under(a.home)

    report = json.loads(a.run("check", "--json", code=1).stdout)
    failed = {check["subject"]: check["message"] for check in report["checks"] if not check["ok"]}
    causes = {
        "peer absent": "unreachable",
        "peer impostor": "wrong ID",
        "peer stranger": "we are unknown to it",
        "folder f with good": "folder not shared",
        "mirror of f": "refused the login",
        "on_change of f": "cannot be run",
    }
    assert failed.keys() == causes.keys()
    assert all(cause in failed[subject] for subject, cause in causes.items()), failed
    assert everything_under(a.home) == before


def test_check_minds_an_absent_root_only_once_it_has_been_synced(device):
    a = device("a")
    a.root.rmdir()
    assert a.run("check").stdout.endswith("All is well.\n")
    a.run("sync")
    a.root.rename(a.home / "moved")
    assert "FAILED  folder f" in a.run("check", code=1).stdout
