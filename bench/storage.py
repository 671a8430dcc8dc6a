"""The S3 and SFTP plugins, against SeaweedFS and an SSH server on loopback."""

import filecmp
import re
from collections.abc import Iterator
from contextlib import closing

from bench import data, trees
from bench.daemons import Syncd, SyncdPair
from bench.harness import Case, Failed, Row, Trial, figure, main, note, seconds_of
from bench.link import Link
from bench.rivals import rclone, version_of
from tests.support.seaweed import Seaweed
from tests.support.sftp_server import SftpServer


def mirror(trial: Trial) -> Iterator[Row]:
    server, one = trial.enter_context(Seaweed()), Syncd(trial, "one")
    tree = data.django(data.DJANGO_NEW, trial.small)
    trees.copy_tree(tree, one.root)
    one.folder["mirrors"], one.settings["storage"] = [server.url("syncd")], {"s3": server.options}

    def theirs() -> None:
        rclone(server.options, "sync", tree, f"store:{server.bucket}/rclone")

    def timed(measure: str) -> Row:
        return figure(measure, "s", seconds_of(one.sync), f"{version_of('rclone')} sync", seconds_of(theirs))

    yield timed(f"Django's {trees.count_files(tree):,} files to SeaweedFS")
    requests = _requests_of_a_pass(one, server)
    files = [
        path for path in requests if path.startswith(b"syncd/") and not path.startswith(b"syncd/.syncd/")
    ]
    if not requests:
        raise Failed("the relay saw none of the second pass")
    yield note("the second pass", f"{len(requests)} requests, {len(files)} of them for a file")
    yield timed("the third pass")
    copy = trial.directory()
    rclone(server.options, "copy", "--exclude=/.syncd/**", f"store:{server.bucket}/syncd", copy)
    trees.require_equal(tree, copy)
    yield note("read back by rclone", "identical")


def large_s3(trial: Trial) -> Iterator[Row]:
    server = trial.enter_context(Seaweed(volumes=60))
    return _there_and_back(trial, server.url("large"), {"s3": server.options})


def large_sftp(trial: Trial) -> Iterator[Row]:
    server = trial.enter_context(SftpServer())
    return _there_and_back(trial, server.url(server.new_root()), {"sftp": server.options})


def _requests_of_a_pass(one: Syncd, server: Seaweed) -> list[bytes]:
    """The key of each request, empty for a listing, as a relay in front of the server sees them."""
    pieces: list[bytes] = []
    with closing(Link(server.port, tap=pieces.append)) as link:
        one.settings["storage"] = {"s3": {**server.options, "endpoint": f"http://127.0.0.1:{link.port}"}}
        one.sync()
    one.settings["storage"] = {"s3": server.options}
    return re.findall(rb"[A-Z]+ /%b/?([^ ?]*)\S* HTTP/1" % server.bucket.encode(), b"".join(pieces))


def _there_and_back(trial: Trial, url: str, storage: dict[str, dict[str, str]]) -> Iterator[Row]:
    """One peer sends a file to a daemon whose folder is at `url`, and another fetches it from there."""
    mebibytes = 40 if trial.small else 2048
    pair, reader = SyncdPair(trial), Syncd(trial, "reader")
    daemon = pair.receiver
    daemon.folder["path"], daemon.settings["storage"] = url, storage
    reader.dials(daemon)
    original = pair.source / "large"
    data.write_noise(original, mebibytes)
    pair.serve()
    for direction, sync in ("into", pair.push), ("out of", reader.sync):
        yield figure(f"{mebibytes:,} MiB of noise {direction} the storage", "s", seconds_of(sync))
        yield figure("the daemon's peak memory so far", "MB", daemon.peak_mb())
    if not filecmp.cmp(original, reader.root / "large", shallow=False):
        raise Failed("the file came back changed")


CASES: dict[str, Case] = {"mirror": mirror, "large-s3": large_s3, "large-sftp": large_sftp}

if __name__ == "__main__":
    main(__doc__, CASES)
