"""Bad configuration, refused keys and outages."""

import logging
import subprocess
import sys
import traceback

import pytest
from pydantic import ValidationError

from syncd.storage import Permanent, Transient
from syncd.storage.conformance.helpers import KEEP, assert_current, content_of, listings, put, staged
from syncd_plugins.s3 import S3Storage
from syncd_plugins.s3.credentials import find_keys
from tests.plugins.s3.relay import error
from tests.support.seaweed import ACCESS_KEY, SECRET_KEY, Seaweed


def operations(storage, stamp):
    return [
        storage.connect,
        lambda: storage.stat(b"file"),
        lambda: storage.stat(b"absent"),
        lambda: storage.open(b"file"),
        lambda: listings(storage),
        lambda: put(storage, b"other"),
        lambda: storage.publish(staged(storage, b"new"), b"file", stamp, KEEP),
        lambda: storage.make_directory(b"directory", 0o755),
        lambda: storage.move(b"file", b"moved", stamp),
        lambda: storage.remove(b"file", stamp),
    ]


def whole_story(caught):
    return "".join(traceback.format_exception(caught.value.with_traceback(None)))


@pytest.mark.parametrize(
    "url", ["s3://", "s3:///prefix", "s3://key:hunter2@bucket/x", "s3://bucket/a//b", "s3://bucket/a/../b"]
)
def test_a_bad_url_is_explained_and_not_repeated(new_storage, url):
    with pytest.raises(ValueError, match="s3://") as caught:
        new_storage(url)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"endpoint": "127.0.0.1:9000"}, "must look like"),
        ({"endpoint": "http://key:hunter2@127.0.0.1"}, "without keys"),
        ({"endpoint": "http://127.0.0.1:hunter2"}, "must look like"),
        ({"secret_access_key": "hunter2"}, "both"),
        ({"session_token": "hunter2"}, "session_token needs"),
        ({"poll_seconds": 0}, "greater than 0"),
    ],
)
def test_bad_options_are_explained_and_not_repeated(options, cause):
    with pytest.raises(ValidationError, match=cause) as caught:
        S3Storage.options_model(**options)
    assert "hunter2" not in str(caught.value)


def test_a_storage_describes_itself_without_secrets(new_storage, server):
    storage = new_storage("S3://bucket/a/b/", poll_seconds=2)
    assert (storage.location, storage.poll_seconds) == ("s3://bucket/a/b", 2)
    assert SECRET_KEY not in repr(S3Storage.options_model(**server.options))


def test_options_are_checked_without_the_library_and_its_absence_names_the_fix():
    script = """
import sys
sys.modules["obstore"] = sys.modules["urllib3"] = sys.modules["botocore"] = None
from syncd_plugins.s3 import S3Storage
S3Storage("s3://bucket", S3Storage.options_model(endpoint="http://127.0.0.1"), None)
"""
    assert (
        'pip install ".[s3]"'
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr.splitlines()[
            -1
        ]
    )


def test_keys_come_from_the_environment_but_the_config_names_the_server(new_storage, relay, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", ACCESS_KEY)
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", relay.endpoint)
    storage = new_storage(access_key_id=None, secret_access_key=None)
    storage.connect(create=True)
    assert_current(storage, b"file", put(storage, b"file"))
    assert relay.requests == []


def test_absent_keys_are_not_looked_for_elsewhere(server):
    with pytest.raises(Transient, match="no keys for S3"):
        find_keys(S3Storage.options_model(endpoint=server.endpoint))


@pytest.mark.parametrize("wrong", ["access_key_id", "secret_access_key"])
def test_wrong_keys_are_an_outage_that_shows_no_secret(new_storage, caplog, wrong):
    caplog.set_level(logging.DEBUG)
    for operation in operations(new_storage(**{wrong: "hunter2"}), b"o"):
        with pytest.raises(Transient, match="keys were refused") as caught:
            operation()
        assert not any(secret in whole_story(caught) + caplog.text for secret in ("hunter2", SECRET_KEY))


def test_an_absent_root_is_made_only_on_request(new_storage, server, prefix):
    with pytest.raises(Transient, match="nothing under that prefix"):
        new_storage().connect()
    assert server.keys(prefix) == []
    with pytest.raises(Transient, match="bucket does not exist"):
        new_storage("s3://no-such-bucket/prefix").connect(create=True)


def test_a_whole_bucket_can_be_the_root(new_storage, server, prefix):
    server.client.create_bucket(Bucket=prefix)
    storage = new_storage(f"s3://{prefix}")
    storage.connect()
    directory = storage.make_directory(b"directory", 0o755)
    assert_current(storage, b"directory", directory)
    storage.remove(b"directory", directory.stamp)
    assert listings(storage)[b""].stamps == {}
    server.client.delete_bucket(Bucket=prefix)


@pytest.mark.parametrize(
    "answer",
    [
        error(500, "InternalError"),
        error(404, "NoSuchBucket"),
        error(400, "ExpiredToken"),
        (404, b"<html>"),
        (301, b""),
    ],
)
def test_a_failing_server_never_looks_like_a_deletion(storage, relay, answer):
    entry = put(storage, b"file")
    relay.intercept = lambda request: answer
    for operation in operations(storage, entry.stamp):
        with pytest.raises(Transient) as caught:
            operation()
        assert SECRET_KEY not in whole_story(caught)


@pytest.mark.parametrize(
    "body",
    [b"<html>a login page</html>", b"<ListBucketResult><IsTruncated>true</IsTruncated></ListBucketResult>"],
)
def test_a_broken_listing_is_not_an_empty_one(storage, relay, body):
    relay.intercept = lambda request: (200, body)
    with pytest.raises(Transient, match=r"not S3's|cut a listing short"):
        listings(storage)


def test_one_forbidden_object_is_one_problem(storage, relay):
    put(storage, b"file")
    relay.intercept = lambda request: request.key == "file" and error(403, "AccessDenied")
    for operation in (storage.stat, storage.open):
        with pytest.raises(Permanent, match="403"):
            operation(b"file")


def test_keys_that_cannot_write_are_found_at_connect(storage, relay):
    storage.close()
    relay.intercept = lambda request: request.method == "PUT" and error(403, "AccessDenied")
    with pytest.raises(Transient, match="cannot write"):
        storage.connect()


def test_a_killed_store_is_an_outage_until_it_returns(new_storage):
    with Seaweed() as server:
        storage = new_storage(server.url("root"), **server.options)
        storage.connect(create=True)
        entry = put(storage, b"file")
        waiting = staged(storage, b"staged before")
        server.kill()
        for operation in operations(storage, entry.stamp):
            with pytest.raises(Transient, match="cannot reach the S3 server"):
                operation()
        server.start()
        storage.connect()
        storage.publish(waiting, b"file", entry.stamp, KEEP)
        assert (content_of(storage, b"file"), content_of(storage, KEEP)) == (b"staged before", b"old")


def test_a_path_that_leaves_the_root_is_refused(storage):
    for path in (b"../outside", b"/outside", b"a/../../outside", b"a//b", b"a\0b"):
        for operation in (storage.stat, storage.open, lambda path: put(storage, path)):
            with pytest.raises(Permanent, match="not a path inside"):
                operation(path)
