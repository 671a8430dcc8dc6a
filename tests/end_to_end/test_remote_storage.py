"""Real daemons whose folders and mirrors are on SeaweedFS, an SFTP server and a third party's plugin."""

import os
import random
import shutil
import threading

import asyncssh
import pytest

from tests.plugins.s3.relay import Relay
from tests.support.devices import PATIENCE, snapshot, wait_for, wait_until_equal
from tests.support.example_plugin import example_url, install_example_plugin
from tests.support.seaweed import ACCESS_KEY, SECRET_KEY, Seaweed, shared_seaweed
from tests.support.sftp_server import shared_sftp_server

POLL = {"poll_seconds": 0.2}
TREE = {
    "top.txt": b"top",
    "empty": b"",
    "a b/ü%20+.txt": b"odd",
    "a b/c/noise": random.Random(1).randbytes(300_000),
}


class Bucket:
    """A prefix, as boto3 sees it."""

    def __init__(self, server):
        self.server, self.prefix = server, server.new_prefix()
        self.url = server.url(self.prefix)

    def options(self, **changes):
        return {"s3": {**self.server.options, **POLL, **changes}}

    def put(self, path, content):
        self.server.put(f"{self.prefix}/{path}", content)

    def delete(self, path):
        self.server.delete(f"{self.prefix}/{path}")

    def get(self, path):
        try:
            return self.server.get(f"{self.prefix}/{path}")
        except self.server.client.exceptions.NoSuchKey:
            raise FileNotFoundError(path) from None

    def files(self):
        paths = [key.partition("/")[2] for key in self.server.keys(f"{self.prefix}/")]
        return {
            path: self.get(path) for path in paths if path and not (path.endswith("/") or is_private(path))
        }


class ServerDirectory:
    """An SFTP root, as a user who is logged in to the server sees it."""

    def __init__(self, server):
        self.server, self.root = server, server.new_root()
        self.root.mkdir()
        self.url = server.url(self.root)

    def options(self, **changes):
        return {"sftp": {**self.server.options, **POLL, **changes}}

    def put(self, path, content):
        (self.root / path).write_bytes(content)

    def delete(self, path):
        (self.root / path).unlink()

    def get(self, path):
        return (self.root / path).read_bytes()

    def files(self):
        return files_in(self.root)


def is_private(path):
    return path.startswith(".syncd/")


def files_in(root):
    return {path: facts[1] for path, facts in snapshot(root).items() if facts[0] == "file"}


def fill(device, files):
    for path, content in files.items():
        device.put(path, content)


def live_on(device, remote, **options):
    device.folder["path"], device.settings["storage"] = remote.url, remote.options(**options)


def mirror_to(device, remote, **options):
    device.folder["mirrors"], device.settings["storage"] = [remote.url], remote.options(**options)


def problems(report):
    return " ".join(problem["message"] for problem in report["problems"])


@pytest.fixture(params=["s3", "sftp"])
def remote(request):
    return Bucket(shared_seaweed()) if request.param == "s3" else ServerDirectory(shared_sftp_server())


def test_a_remote_folder_syncs_both_ways_and_keeps_both_sides_of_a_conflict(pair, remote):
    disk, far = pair
    live_on(far, remote)
    fill(disk, TREE)
    far.start(), disk.start()
    wait_for(lambda: remote.files() == TREE, "the first copy")

    disk.put("top.txt", b"edited on the disk")
    remote.put("theirs", b"put by another client")
    remote.delete("empty")
    (disk.root / "a b/c/noise").rename(disk.root / "moved")
    expected = {
        "top.txt": b"edited on the disk",
        "theirs": b"put by another client",
        "moved": TREE["a b/c/noise"],
        "a b/ü%20+.txt": b"odd",
    }
    wait_for(lambda: remote.files() == files_in(disk.root) == expected, "the edits of both sides")

    assert disk.stop() == 0
    disk.put("top.txt", b"ours")
    remote.put("top.txt", b"not ours")
    disk.start()
    wait_for(lambda: len(found := remote.files()) == 5 and found == files_in(disk.root), "a conflict copy")
    versions = [content for path, content in remote.files().items() if path.startswith("top.")]
    assert sorted(versions) == [b"not ours", b"ours"]


def test_a_remote_folder_has_history_a_delete_guard_and_a_marker(pair, remote):
    disk, far = pair
    live_on(far, remote)
    far.folder["delete_guard_files"] = 3
    files = {f"file-{number}": b"version one of %d" % number for number in range(6)}
    fill(disk, files)
    far.start(), disk.start()
    wait_for(lambda: remote.files() == files, "the first copy")

    disk.put("file-0", b"a mistake")
    wait_for(lambda: remote.get("file-0") == b"a mistake")
    assert "file-0" in far.run("history", "f").stdout
    far.run("restore", "f", "file-0")
    wait_for(lambda: remote.files() == files_in(disk.root) == files, "the restored version")

    assert disk.stop() == 0
    for path in list(files)[1:]:
        (disk.root / path).unlink()
    disk.start()
    wait_for(lambda: far.json("status", code=None)["folders"][0]["held_deletions"] == 5, "the guard")
    assert remote.files() == files
    far.run("reject", "f")
    wait_for(lambda: files_in(disk.root) == files, "the files to come back")

    marker = remote.get(".syncd/marker")
    for path in (".syncd/marker", "file-1"):
        remote.delete(path)
    wait_for(lambda: "halted" in far.log, "the missing marker to be noticed")
    assert "marker" in problems(far.json("status", code=1))
    assert files_in(disk.root) == files
    remote.put("file-1", files["file-1"])
    remote.put(".syncd/marker", marker)
    disk.put("later", b"later")
    wait_for(lambda: remote.files() == files_in(disk.root) == {**files, "later": b"later"}, "it to resume")


def test_a_remote_mirror_has_history_and_a_delete_guard(device, remote):
    one = device("one")
    mirror_to(one, remote)
    one.folder["delete_guard_files"] = 2
    fill(one, TREE)
    one.start()
    wait_for(lambda: remote.files() == TREE, "the first copy")

    (one.root / "top.txt").unlink()
    wait_for(lambda: "top.txt" not in remote.files())
    one.run("restore", "f", "top.txt", "--mirror", remote.url)
    wait_for(lambda: one.get("top.txt") == b"top" and remote.files() == TREE, "the restored file")

    assert one.stop() == 0
    shutil.rmtree(one.root / "a b")
    (one.root / "empty").unlink()
    assert "held" in problems(one.json("sync", code=1))
    assert remote.files() == TREE
    one.run("approve", "f")
    assert remote.files() == {"top.txt": b"top"}


def test_a_second_pass_to_a_bucket_moves_no_file(device):
    one, bucket = device("one"), Bucket(shared_seaweed())
    fill(one, TREE)
    with Relay(bucket.server) as relay:

        def transfers():
            moving = [request for request in relay.requests if request.method in ("GET", "PUT", "POST")]
            return sorted((r.method, r.key) for r in moving if r.key in TREE or "history" in r.key)

        mirror_to(one, bucket, endpoint=relay.endpoint)
        one.run("sync")
        assert bucket.files() == TREE
        assert transfers() == sorted(("PUT", path) for path in TREE)
        relay.requests.clear()
        assert one.json("sync")["files_changed"] == 0
        assert relay.requests and transfers() == []


def test_a_store_that_is_killed_in_mid_transfer_catches_up(pair):
    disk, far = pair
    files = {**TREE, "large": random.Random(2).randbytes(20 << 20)}
    killed = threading.Event()
    with Seaweed() as server, Relay(server) as relay:

        def kill():
            server.kill()
            killed.set()

        bucket = Bucket(server)
        live_on(far, bucket, endpoint=relay.endpoint)
        relay.before(lambda request: request.query.get("partNumber") == "2", kill)
        fill(disk, files)
        far.start(), disk.start()
        assert killed.wait(PATIENCE)
        files["meanwhile"] = disk.put("meanwhile", b"saved during the outage").read_bytes()
        server.start()
        wait_for(lambda: bucket.get("large") and bucket.files() == files, "the bucket to catch up")
        assert files_in(disk.root) == files
        far.stop()


def test_wrong_credentials_pause_the_storage_and_stay_secret(pair, remote, tmp_path):
    disk, far = pair
    live_on(far, remote)
    fill(disk, TREE)
    far.start()
    disk.run("sync")
    assert far.stop() == 0

    secret = "a-wrong-secret"
    if isinstance(remote, Bucket):
        live_on(far, remote, secret_access_key=secret)
    else:
        asyncssh.generate_private_key("ssh-ed25519").write_private_key(tmp_path / "key", "pkcs8-pem", secret)
        live_on(far, remote, private_key=str(tmp_path / "key"), passphrase=secret)
    far.start(until="halted")
    answers = [far.run("status", "--json", code=1), far.run("check", code=1), disk.run("sync", code=1)]
    texts = [far.log, *(answer.stdout + answer.stderr for answer in answers)]
    for text in texts[:3]:
        assert "refused" in text
    assert not any(word in text for text in texts for word in (secret, SECRET_KEY, ACCESS_KEY))
    assert remote.files() == files_in(disk.root) == TREE


def test_a_name_that_a_bucket_cannot_hold_is_one_problem(device):
    one, bucket = device("one"), Bucket(shared_seaweed())
    mirror_to(one, bucket)
    fill(one, {**TREE, os.fsdecode(b"not-utf8-\xff"): b"kept on the disk"})
    (problem,) = one.json("sync", code=1)["problems"]
    assert problem["path"].startswith("not-utf8-") and "UTF-8" in problem["message"]
    assert bucket.files() == TREE


def test_the_example_plugin_holds_a_folder_for_two_peers(device, tmp_path):
    first, middle, last = device("first"), device("middle"), device("last")
    first.dials(middle), last.dials(middle)
    middle.environment["PYTHONPATH"] = str(install_example_plugin(tmp_path / "plugin"))
    middle.folder["path"] = example_url(tmp_path / "folder.db")
    fill(first, TREE)
    middle.start()
    first.run("sync"), last.run("sync")
    assert files_in(last.root) == TREE
    last.put("top.txt", b"and back")
    last.run("sync"), first.run("sync")
    assert wait_until_equal(first, last)["top.txt"][1] == b"and back"
    assert snapshot(middle.root) == {}
