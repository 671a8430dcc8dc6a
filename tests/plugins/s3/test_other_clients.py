"""The bucket as other clients see it, and what they put there."""

import pytest

from syncd.storage import Changed, EntryKind, Missing, Permanent, Transient
from syncd.storage.conformance.helpers import (
    KEEP,
    assert_absent,
    assert_current,
    content_of,
    listings,
    names,
    put,
    put_link,
    staged,
)
from syncd_plugins.s3.listing import listings as group_keys
from tests.plugins.s3.relay import error


def test_a_file_is_one_plain_object_under_its_own_key(storage, server, prefix):
    storage.make_directory(b"empty", 0o755)
    storage.publish(staged(storage, b"text", 0o640, 1_500_000_000), "é +%41#?.txt".encode(), None)
    put_link(storage, b"link", b"elsewhere")
    keys = {key.removeprefix(f"{prefix}/") for key in server.keys(f"{prefix}/")}
    assert keys - {""} == {"empty/", "é +%41#?.txt", "link"}
    found = server.client.get_object(Bucket=server.bucket, Key=f"{prefix}/é +%41#?.txt")
    assert (found["Body"].read(), found["Metadata"]) == (b"text", {"mode": "100640", "mtime": "1.500000000"})
    assert server.get(f"{prefix}/link") == b"elsewhere"


@pytest.mark.parametrize("mtime_ns", [0, -1, -1_500_000_000, 10_413_792_000 * 10**9 + 7])
def test_any_mtime_survives(storage, mtime_ns):
    storage.publish(staged(storage, b"", 0o000, mtime_ns), b"file", None)
    assert (storage.stat(b"file").mtime_ns, storage.stat(b"file").mode) == (mtime_ns, 0)


@pytest.mark.parametrize(
    ("metadata", "mode", "mtime_ns"),
    [
        ({}, None, None),
        ({"mode": "100755", "mtime": "1700000000.25"}, 0o755, 1_700_000_000_250_000_000),
        ({"mode": "33261", "mtime": "1700000000"}, 0o755, 1_700_000_000 * 10**9),
        ({"mode": "104755", "mtime": "9" * 400}, 0o755, None),
        ({"mode": "rw-", "mtime": "yesterday"}, None, None),
    ],
)
def test_foreign_metadata_is_used_where_it_makes_sense(storage, server, prefix, metadata, mode, mtime_ns):
    server.put(f"{prefix}/file", b"theirs", Metadata=metadata)
    written = server.client.head_object(Bucket=server.bucket, Key=f"{prefix}/file")["LastModified"]
    entry = storage.stat(b"file")
    assert (entry.kind, entry.mode) == (EntryKind.FILE, mode)
    assert entry.mtime_ns == (mtime_ns or int(written.timestamp()) * 10**9)
    assert_current(storage, b"file", entry)


def test_a_foreign_object_keeps_its_mtime_and_headers_when_moved(storage, server, prefix):
    server.put(f"{prefix}/page", b"<p>", ContentType="text/html", Metadata={"owner": "web"})
    before = storage.stat(b"page")
    assert storage.move(b"page", b"moved", before.stamp).mtime_ns == before.mtime_ns
    found = server.client.head_object(Bucket=server.bucket, Key=f"{prefix}/moved")
    assert (found["ContentType"], found["Metadata"]["owner"]) == ("text/html", "web")
    assert found["Metadata"]["mtime"] == f"{before.mtime_ns // 10**9}.000000000"


def test_an_implied_directory_outlives_its_last_object(storage, server, prefix):
    server.put(f"{prefix}/a/b/file", b"theirs")
    outer, inner = storage.stat(b"a"), storage.stat(b"a/b")
    storage.remove(b"a/b/file", storage.stat(b"a/b/file").stamp)
    assert_current(storage, b"a/b", inner)
    storage.remove(b"a/b", inner.stamp)
    assert_current(storage, b"a", outer)
    storage.remove(b"a", outer.stamp)
    assert names(storage) == {b"": set()}


def test_a_directory_that_another_client_emptied_frees_its_name(storage, server, prefix):
    for name in ("a", "b"):
        server.put(f"{prefix}/{name}/deep/file", b"theirs")
        server.delete(f"{prefix}/{name}/deep/file")
    put(storage, b"a")
    storage.make_directory(b"b", 0o755)
    assert names(storage) == {b"": {b"a", b"b"}, b"b": set()}


def test_a_directory_does_not_inherit_the_mode_of_a_deleted_one(storage, server, prefix):
    storage.make_directory(b"directory", 0o700)
    server.delete(f"{prefix}/directory/")
    assert_current(storage, b"directory", storage.make_directory(b"directory", 0o755))


def test_a_key_that_is_both_file_and_prefix_is_one_problem(storage, server, prefix):
    for key in ("both", "both/inner/file", "both.txt"):
        server.put(f"{prefix}/{key}", b"theirs")
    found = {listing.directory: listing for listing in storage.walk(b"", lambda _: True)}
    assert set(found[b""].stamps) == {b"both", b"both.txt"}
    assert set(found) == {b"", b"both"}
    assert isinstance(found[b"both"].error, Permanent)
    with pytest.raises(Permanent, match="both an object and a directory"):
        storage.stat(b"both")
    assert storage.stat(b"both/inner/file").kind is EntryKind.FILE


def test_a_key_that_cannot_be_read_is_a_problem_and_hides_nothing(storage, server, prefix):
    for key in ("a", "two\nlines", "z"):
        server.put(f"{prefix}/{key}", b"theirs")
    assert names(storage) == {b"": {b"a", b"two\nlines", b"z"}}
    with pytest.raises(Permanent, match="control character"):
        storage.stat(b"two\nlines")


def test_keys_that_are_no_paths_are_skipped():
    # SeaweedFS refuses these; Amazon's S3 holds them.
    keys = [b"../up", b"/abs", b"a-b", b"a/", b"a/.", b"a/./x", b"a//x", b"a/b/../x", b"a/file", b"z"]
    skipped = []
    found = group_keys(b"", [(key, b"o") for key in keys], lambda _: b"d", skipped.append)
    assert {listing.directory: set(listing.stamps) for listing in found} == {
        b"": {b"a", b"a-b", b"z"},
        b"a": {b"b", b"file"},
        b"a/b": set(),
    }
    assert skipped == [b"../up", b"/abs", b"a/.", b"a/./x", b"a//x", b"a/b/../x"]


def test_an_unordered_listing_is_refused():
    with pytest.raises(Transient, match="in order"):
        list(group_keys(b"", [(b"a/1", b"o"), (b"b/1", b"o"), (b"a/2", b"o")], lambda _: b"d", print))


def test_a_name_that_the_server_would_alter_is_refused(storage):
    storage.make_directory(b"a", 0o755)
    with pytest.raises(Permanent, match="backslash"):
        put(storage, b"a\\b")
    assert names(storage) == {b"": {b"a"}, b"a": set()}


def test_a_name_too_long_for_the_server_is_refused(storage):
    with pytest.raises(Permanent, match="too long"):
        put(storage, b"n" * 300)


def test_metadata_that_cannot_be_read_is_no_outage(storage, server, prefix):
    def add_header(request, **_):
        request.headers["x-amz-meta-title"] = "é"

    server.client.meta.events.register("before-sign.s3.PutObject", add_header)
    try:
        server.put(f"{prefix}/file", b"theirs")
    finally:
        server.client.meta.events.unregister("before-sign.s3.PutObject", add_header)
    with pytest.raises(Permanent, match="not ASCII"):
        storage.stat(b"file")


RACES = {
    "replace": (
        "PUT",
        lambda storage, stamp: storage.publish(staged(storage, b"ours"), b"file", stamp, KEEP),
    ),
    "set_metadata": ("PUT", lambda storage, stamp: storage.set_metadata(b"file", stamp, 0o600, 0)),
    "move": ("DELETE", lambda storage, stamp: storage.move(b"file", KEEP, stamp)),
    "remove": ("DELETE", lambda storage, stamp: storage.remove(b"file", stamp)),
}


@pytest.mark.parametrize("change", RACES)
def test_an_object_put_at_the_last_moment_survives(storage, server, prefix, relay, change):
    method, operation = RACES[change]
    stamp = put(storage, b"file").stamp
    relay.before(
        lambda request: (request.method, request.key) == (method, "file"),
        lambda: server.put(f"{prefix}/file", b"theirs"),
    )
    with pytest.raises(Changed):
        operation(storage, stamp)
    assert content_of(storage, b"file") == b"theirs"
    assert_absent(storage, KEEP)


def test_an_object_put_into_a_new_directory_survives(storage, server, prefix):
    storage.make_directory(b"new", 0o755)
    server.put(f"{prefix}/new/file", b"theirs")
    with pytest.raises(Changed):
        put(storage, b"new/file", b"ours")
    assert content_of(storage, b"new/file") == b"theirs"


def test_the_result_of_a_write_never_describes_a_later_one(storage, server, prefix, relay):
    relay.before(lambda request: request.method == "HEAD", lambda: server.put(f"{prefix}/file", b"theirs!"))
    entry = put(storage, b"file", b"ours")
    assert entry.size == 4
    assert entry.stamp != listings(storage)[b""].stamps[b"file"]


def ignore_conditions(request):
    for name in ("if-match", "if-none-match", "x-amz-copy-source-if-match"):
        request.headers.pop(name, None)


def reject_conditions(request):
    conditional = any("if-" in name for name in request.headers)
    return error(501, "NotImplemented") if conditional else None


@pytest.mark.parametrize("lesser_server", [ignore_conditions, reject_conditions])
def test_without_conditional_writes_it_warns_and_looks_first(
    new_storage, server, prefix, relay, caplog, lesser_server
):
    relay.intercept = lesser_server
    storage = new_storage(endpoint=relay.endpoint)
    storage.connect(create=True)
    assert "no conditional writes" in caplog.text
    storage.make_directory(b"new", 0o755)
    server.put(f"{prefix}/new/file", b"theirs")
    with pytest.raises(Changed):
        put(storage, b"new/file", b"ours")
    storage.publish(staged(storage, b"ours"), b"new/file", storage.stat(b"new/file").stamp, KEEP)
    assert (content_of(storage, b"new/file"), content_of(storage, KEEP)) == (b"ours", b"theirs")


def test_an_emptied_prefix_proves_no_deletion(storage, server, prefix):
    put(storage, b"file")
    for key in reversed(server.keys(f"{prefix}/")):
        server.delete(key)
    for look in (storage.stat, storage.open, lambda path: listings(storage), lambda path: storage.stat(b"")):
        with pytest.raises(Transient, match="nothing under that prefix"):
            look(b"file")


def test_an_object_deleted_by_another_client_is_missing(storage, server, prefix):
    put(storage, b"file")
    server.delete(f"{prefix}/file")
    with pytest.raises(Missing):
        storage.stat(b"file")
