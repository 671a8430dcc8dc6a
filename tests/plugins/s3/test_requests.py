"""What operations cost, and how large objects travel."""

import random
from contextlib import closing

import pytest

from syncd.storage import Changed, Permanent, Transient
from syncd.storage.conformance.helpers import KEEP, MTIME_NS, assert_current, content_of, names, put, staged
from syncd_plugins.s3 import bucket, multipart
from tests.plugins.s3.relay import error

MIB = 1 << 20
LARGE = random.Random(1).randbytes(11 * MIB)


@pytest.fixture
def _small_parts(monkeypatch):
    """The smallest that S3 takes."""
    monkeypatch.setattr(multipart, "PART_SIZE", 5 * MIB)
    monkeypatch.setattr(multipart, "COPY_PART_SIZE", 5 * MIB)
    monkeypatch.setattr(bucket, "MAX_SINGLE_COPY", 5 * MIB)


def parts_sent(relay):
    return sorted(request.query["partNumber"] for request in relay.requests if "partNumber" in request.query)


def unfinished_uploads(server, prefix):
    return server.client.list_multipart_uploads(Bucket=server.bucket, Prefix=prefix).get("Uploads", [])


def test_a_poll_is_only_listings_and_skips_history(storage, server, prefix, relay, monkeypatch):
    monkeypatch.setattr(bucket, "PAGE_SIZE", 5)
    around = [".a", ".syncd-a", ".syncd.a", ".syncd0", ".syncdignore"]
    history = [f".syncd/history/{index}/file" for index in range(30)]
    for key in [*around, *history, *(f"d{index}/file" for index in range(10))]:
        server.put(f"{prefix}/{key}", b"x")
    inner = {b"d%d" % index: {b"file"} for index in range(10)}
    assert names(storage) == {b"": {*map(str.encode, around), *inner}, **inner}
    assert all("list-type" in request.query for request in relay.requests)
    assert len(relay.requests) <= 6


def test_staging_and_flushing_make_no_request(storage, relay):
    staged(storage, b"content")
    storage.stage_link("link", b"target", MTIME_NS)
    storage.flush()
    assert relay.requests == []


def test_a_first_copy_takes_two_requests_a_file_and_one_an_empty_directory(storage, server, prefix, relay):
    storage.make_directory(b"top", 0o755)
    relay.requests.clear()
    storage.make_directory(b"top/full", 0o755)
    storage.make_directory(b"top/empty", 0o755)
    assert not put(storage, b"top/full/file").fresh
    storage.flush()
    assert [request.method for request in relay.requests] == ["PUT", "HEAD", "PUT"]
    assert sorted(server.keys(f"{prefix}/top/")) == [
        f"{prefix}/top/{key}" for key in ("", "empty/", "full/file")
    ]


def test_an_empty_directory_is_written_by_the_flush_after_an_outage(storage, server, prefix, relay):
    storage.make_directory(b"top", 0o755)
    storage.make_directory(b"top/empty", 0o755)
    relay.intercept = lambda request: error(503, "SlowDown")
    with pytest.raises(Transient):
        storage.flush()
    relay.intercept = lambda request: None
    storage.flush()
    assert f"{prefix}/top/empty/" in server.keys(f"{prefix}/top/")


def test_a_directory_refused_at_the_flush_fails_the_batch_and_then_only_itself(storage):
    too_long = b"top/" + b"n" * 300
    storage.make_directory(b"top", 0o755)
    storage.make_directory(too_long, 0o755)
    with pytest.raises(Transient, match="too long"):
        storage.flush()
    with pytest.raises(Permanent, match="too long"):
        storage.make_directory(too_long, 0o755)
    storage.flush()


def test_a_read_only_connection_writes_nothing(storage, relay):
    storage.close()
    storage.connect(read_only=True)
    assert {request.method for request in relay.requests} == {"GET"}


def test_small_reads_in_sequence_share_requests(storage, server, prefix, relay):
    server.put(f"{prefix}/file", LARGE)
    with closing(storage.open(b"file")) as reader:
        identical = b"".join(reader.read(at, 5000) for at in range(0, len(LARGE), 5000)) == LARGE
        assert identical
        assert len(relay.requests) <= 6
        rng = random.Random(2)
        for at, size in ((rng.randrange(len(LARGE)), rng.randrange(MIB)) for _ in range(10)):
            identical = reader.read(at, size) == LARGE[at : at + size]
            assert identical


def test_a_range_of_a_newer_object_is_never_returned(storage, server, prefix):
    server.put(f"{prefix}/file", LARGE[:MIB])
    with closing(storage.open(b"file")) as reader:
        for newer in (LARGE[MIB : 2 * MIB], b"short"):
            server.put(f"{prefix}/file", newer)
            with pytest.raises(Changed):
                reader.read(MIB - 10, 10)


def test_a_file_of_one_part_is_one_conditional_request(storage, server, prefix, relay):
    relay.before(lambda request: request.method == "PUT", lambda: server.put(f"{prefix}/file", b"theirs"))
    name = staged(storage, LARGE[: 2 * MIB], 0o600)
    with pytest.raises(Changed):
        storage.publish(name, b"file", None)
    assert_current(storage, b"file", storage.publish(name, b"file", storage.stat(b"file").stamp))
    identical = server.get(f"{prefix}/file") == LARGE[: 2 * MIB]
    assert identical
    assert parts_sent(relay) == []


@pytest.mark.usefixtures("_small_parts")
def test_an_upload_resumes_after_a_restart_with_the_parts_it_lacks(
    storage, new_storage, server, prefix, relay
):
    relay.intercept = lambda request: request.query.get("partNumber") == "3" and error(503, "SlowDown")
    name = staged(storage, LARGE)
    with pytest.raises(Transient, match="SlowDown"):
        storage.publish(name, b"file", None)
    assert names(storage) == {b"": set()}
    storage.close()

    relay.intercept, relay.requests = lambda request: None, []
    restarted = new_storage(endpoint=relay.endpoint)
    restarted.connect()
    assert list(restarted.drafts()) == [name]
    draft = restarted.stage(name, resume=True)
    assert draft.size == len(LARGE)
    draft.finish(0o644, MTIME_NS)
    assert_current(restarted, b"file", restarted.publish(name, b"file", None))
    assert parts_sent(relay) == ["3"]
    identical = server.get(f"{prefix}/file") == LARGE
    assert identical


@pytest.mark.usefixtures("_small_parts")
def test_an_upload_that_the_server_dropped_starts_again(storage, server, prefix, relay):
    relay.intercept = lambda request: request.query.get("partNumber") == "3" and error(404, "NoSuchUpload")
    name = staged(storage, LARGE)
    with pytest.raises(Transient, match="dropped an unfinished upload"):
        storage.publish(name, b"file", None)
    relay.intercept, relay.requests = lambda request: None, []
    storage.publish(name, b"file", None)
    assert parts_sent(relay) == ["1", "2", "3"]


@pytest.mark.usefixtures("_small_parts")
def test_an_object_put_during_an_upload_survives_and_the_parts_go(storage, server, prefix, relay):
    relay.before(
        lambda request: request.method == "POST" and "uploadId" in request.query,
        lambda: server.put(f"{prefix}/file", b"theirs"),
    )
    name = staged(storage, LARGE)
    with pytest.raises(Changed):
        storage.publish(name, b"file", None)
    assert content_of(storage, b"file") == b"theirs"
    assert len(unfinished_uploads(server, prefix)) == 1
    storage.discard(name)
    assert unfinished_uploads(server, prefix) == []


@pytest.mark.usefixtures("_small_parts")
def test_large_objects_are_moved_and_kept_by_the_server(storage, server, prefix, relay):
    entry = storage.publish(staged(storage, LARGE, 0o640), b"file", None)
    relay.requests.clear()
    entry = storage.move(b"file", b"moved", entry.stamp)
    storage.publish(staged(storage, b"new"), b"moved", entry.stamp, KEEP)
    assert parts_sent(relay) == ["1", "1", "2", "2", "3", "3"]
    assert max(request.size for request in relay.requests) < 1000
    assert not any(request.method == "GET" and request.key for request in relay.requests)
    assert (storage.stat(KEEP).mode, storage.stat(KEEP).mtime_ns) == (0o640, MTIME_NS)
    identical = server.get(f"{prefix}/{KEEP.decode()}") == LARGE
    assert identical


def test_a_copy_that_fails_after_its_status_deletes_nothing(storage, relay):
    entry = put(storage, b"file")
    relay.intercept = lambda request: "x-amz-copy-source" in request.headers and error(200, "InternalError")
    with pytest.raises(Transient):
        storage.move(b"file", KEEP, entry.stamp)
    assert_current(storage, b"file", entry)
