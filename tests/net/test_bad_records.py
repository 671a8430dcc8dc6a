"""A paired peer names paths, sizes and hashes that it should not. The `host` fixture checks the aftermath."""

import pytest
from blake3 import blake3
from msgspec.msgpack import decode, encode

from tests.net.plain_client import (
    DELETED,
    DIRECTORY,
    FETCH,
    FETCHED,
    REQUEST,
    SYMLINK,
    Entry,
    file_entry,
    zstd,
)
from tests.net.refusals import CONTROL, problems_in, refused

BAD_PATHS = {
    b"../escaped": "'..'",
    b"a/../../escaped": "'..'",
    b"/escaped": "relative",
    b"": "empty",
    b"a//b": "empty",
    b"a/": "empty",
    b"./a": "'.'",
    b"a\0b": "NUL",
    b"a/" * 2048 + b"b": "longer than 4096",
    b".syncd": "never synced",
    b".syncd/marker": "never synced",
    b"a/.syncd/b": "never synced",
    b".SyncD/marker": "never synced",
    ".\u017fyncd/marker".encode(): "never synced",
    ".sy\u200cncd/marker".encode(): "never synced",
    "\uff0esyncd/marker".encode(): "never synced",
    CONTROL.encode() + b"/../\xff": "'..'",
}


@pytest.mark.parametrize("path", BAD_PATHS, ids=lambda path: ascii(path[:20]))
def test_a_bad_path_can_be_neither_written_nor_read(host, client, path):
    with refused(400, BAD_PATHS[path]):
        client.announce([Entry(b"beside-a-bad-path", DIRECTORY), file_entry(path, b"")])
    for role in ("get", "distance"):
        with refused(400, BAD_PATHS[path]):
            client.open(role, [REQUEST, path])
    assert not (host.root / "beside-a-bad-path").exists()


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"size": -1}, "size"),
        ({"size": 2**50 + 1}, "size"),
        ({"content": b"short"}, "content"),
        ({"mode": 0o4755}, "mode"),
        ({"kind": 4}, "malformed"),
        ({"kind": DIRECTORY}, "directory"),
        ({"kind": SYMLINK, "size": 0, "content": b"a\0b"}, "symlink"),
        ({"vector": ((2, 1), (1, 1))}, "vector"),
        ({"vector": ((1, 0),)}, "vector"),
        ({"vector": ((1, 2**63),)}, "vector"),
        ({"vector": tuple((n, 1) for n in range(257))}, "256"),
        ({"author": "a" * 256}, "author"),
    ],
    ids=range(12),
)
def test_an_impossible_record_is_refused(client, fields, words):
    with refused(400, words):
        client.announce([file_entry(b"impossible", b"x", **fields)])


def test_nothing_is_written_or_deleted_through_a_link(host, client):
    planted = Entry(b"planted", SYMLINK, content=bytes(host.outside))
    files = [file_entry(path, b"evil") for path in (b"door/new", b"door/precious", b"planted/new")]
    done = client.push([planted, *files, Entry(b"planted/precious", DELETED)], {files[0].content: b"evil"})
    assert all("is not a directory" in problems_in(done)[entry.path] for entry in files)
    client.push([Entry(entry.path, DELETED, vector=((7, 2),)) for entry in files])


def test_a_link_is_replaced_and_not_followed(host, client):
    client.push([Entry(b"replaced", SYMLINK, content=bytes(host.outside / "precious"))])
    client.push_files({b"replaced": b"evil"}, vector=((7, 2),), mode=0o600)
    assert not (host.root / "replaced").is_symlink()
    assert host.get("replaced") == b"evil"


@pytest.mark.parametrize("path", [b"shortcut", b"door", b"door/precious", b"keys.secret", b"absent"])
def test_only_indexed_files_are_read_by_path(client, path):
    for role in ("get", "distance"):
        with refused(404, "has no file"):
            client.open(role, [REQUEST, path])


def test_only_indexed_files_are_read_by_hash(host, client):
    listed = {path for path, entry in client.listing().items() if entry.kind != DELETED}
    assert not {b"keys.secret", b"door/precious"} & listed
    for path in ("keys.secret", "shortcut"):
        assert client.fetch(blake3(host.get(path)).digest()) is None


def test_a_file_is_no_longer_served_once_it_is_ignored(host, client):
    host.put("later/private", b"ignored later")
    client.hello(rescan=["f"])
    assert client.get(b"later/private") == b"ignored later"
    host.put("later/.syncdignore", b"private\n")
    client.hello(rescan=["f"])
    with refused(404):
        client.get(b"later/private")
    assert b"later/private" not in client.listing()
    assert client.fetch(blake3(b"ignored later").digest()) is None


def test_a_peer_can_neither_overwrite_nor_unignore_what_the_config_ignores(host, client):
    client.push_files({b"keys.secret": b"evil", b".syncdignore": b"!*.secret\n"})
    client.hello(rescan=["f"])
    client.push([])
    assert host.get("keys.secret") == b"ignored here"
    with refused(404):
        client.get(b"keys.secret")


@pytest.mark.parametrize("role", ["push", "pull", "get", "distance"])
def test_a_folder_that_is_not_shared_looks_like_one_that_does_not_exist(host, role):
    with host.client("other") as other:
        assert "folders" not in other.hello()
        for folder in ("f", "absent", "../f", CONTROL):
            with refused(404, "does not share a folder"):
                other.open(role, folder=folder)


@pytest.mark.parametrize("sent", [b"other bytes", b""])
def test_content_that_does_not_match_its_hash_never_takes_its_name(host, client, sent):
    entry = file_entry(b"false-hash " + sent, b"announced", size=len(sent))
    assert "does not match" in problems_in(client.push([entry], {entry.content: sent}))[entry.path]
    assert not list(host.root.glob("false-hash*"))
    client.push([Entry(entry.path, DELETED, vector=((7, 2),))])


@pytest.mark.parametrize("how", ["in place", "moved"])
def test_a_false_size_for_content_that_is_here_does_not_reach_the_index(client, how):
    data, path = f"sized {how}".encode(), f"sized {how}".encode()
    client.push_files({path: data})
    lie = file_entry(path if how == "in place" else path + b" here", data, size=2**40, vector=((7, 2),))
    turn = client.announce([lie] if how == "in place" else [lie, Entry(path, DELETED, vector=((7, 2),))])
    while decode(turn[0])[0] == FETCH:
        turn = client.say(b"\1\0", [FETCHED, [0]])
    sizes = {entry.size for entry in client.listing().values() if entry.content == lie.content}
    assert sizes <= {len(data)}


@pytest.mark.parametrize(
    "turn",
    [
        [b"\0", b"\0\x0b\0" + bytes(11)],
        [b"\0", b"\0\x0a\0" + bytes(9)],
        [b"\0", b"\0\x09\0" + bytes(9)],
        [b"\0", b"\0\x09\0" + bytes(9), [FETCHED]],
        [b"\0", b"\2\x0a\0" + zstd.compress(bytes(64 << 20), 1)],
    ],
    ids=["too long", "shorter than said", "cut short", "ended early", "over-expanding"],
)
def test_content_of_another_size_than_announced_is_refused(host, client, turn):
    entry = file_entry(b"false-size " + blake3(encode(turn)).hexdigest(4).encode(), bytes(10))
    client.announce([entry])
    with refused(400):
        client.say(*turn)
    assert not list(host.root.glob("false-size*"))
    client.push([Entry(entry.path, DELETED, vector=((7, 2),))])
