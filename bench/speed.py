"""Time, memory and CPU, beside rsync and Syncthing, over loopback. Run it on an idle machine.

A push is one `syncd sync` or one `rsync`, started cold, to a daemon that is already up, with the files in the
page cache. Each of syncd's copies is compared with its source.
"""

import http.client
import os
import shutil
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from statistics import median

from bench import data, trees
from bench.daemons import Syncd, SyncdPair, seconds_to_arrive
from bench.harness import MIB, Case, Failed, Row, Trial, figure, main, note, seconds_of
from bench.link import Link
from bench.rivals import RsyncPair, SyncthingPair
from syncd.replica.gate import Gate
from syncd.replica.hashing import digest
from syncd_plugins.local import LocalStorage
from tests.support.devices import free_port, wait_for

REPEATS = 3


def big(trial: Trial) -> Iterator[Row]:
    def measure(pair: SyncdPair | RsyncPair) -> tuple[float, float]:
        file = shutil.copyfile(data.large_file(trial.small), pair.source / "large")
        trees.backdate(pair.source)
        pair.serve()
        first, edits = seconds_of(pair.push), []
        trees.require_equal(pair.source, pair.target)
        for seed in range(REPEATS):
            time.sleep(1)  # rsync compares whole seconds
            file.write_bytes(data.with_edits(file.read_bytes(), 10, seed))
            edits.append(seconds_of(pair.push))
            trees.require_equal(pair.source, pair.target)
        return first, median(edits)

    with trial.part() as part:
        ours = measure(SyncdPair(part))
    theirs = measure(rsync := RsyncPair(trial, "--fsync"))
    size = data.large_file(trial.small).stat().st_size // MIB
    yield figure(f"first copy of a {size:,} MiB file", "s", ours[0], rsync.name, theirs[0])
    yield figure("10 edits in it", "s", ours[1], rsync.name, theirs[1])


def tree(trial: Trial) -> Iterator[Row]:
    # Neither tree is deleted before the end: ext4 is slow to make files just after many were deleted.
    syncd, rsync = SyncdPair(trial), RsyncPair(trial)
    first = []
    for pair in syncd, rsync:
        trees.copy_tree(data.linux_tree(trial.small), pair.source)
        pair.serve()
        first.append(seconds_of(pair.push))
    trees.require_equal(syncd.source, syncd.target)  # An rsync daemon tidies the targets of links.
    files = trees.count_files(rsync.source)
    yield figure(f"first copy of {files:,} source files", "s", first[0], rsync.name, first[1])
    yield figure("the sender's peak memory", "MB", syncd.sender.pass_peak_mb)
    yield figure("the receiver's peak memory", "MB", syncd.receiver.peak_mb())
    again = [median(seconds_of(pair.push) for _ in range(REPEATS)) for pair in (syncd, rsync)]
    yield figure("nothing changed", "s", again[0], rsync.name, again[1])


def wan(trial: Trial) -> Iterator[Row]:
    def upgrade(pair: SyncdPair | RsyncPair, part: str = "") -> float:
        trees.copy_tree(data.django(data.DJANGO_OLD, trial.small) / part, pair.source)
        trees.backdate(pair.source)
        pair.serve()
        pair.push()
        trees.upgrade(pair.source, data.django(data.DJANGO_NEW, trial.small) / part)
        seconds = seconds_of(pair.push)
        trees.require_equal(pair.source, pair.target)
        return seconds

    syncd, rsync = SyncdPair(trial, round_trip=0.05), RsyncPair(trial, round_trip=0.05)
    measure = f"Django {data.DJANGO_OLD} to {data.DJANGO_NEW} at a round trip of 50 ms"
    yield figure(measure, "s", upgrade(syncd), rsync.name, upgrade(rsync))
    upgrade(fewer := SyncdPair(trial, round_trip=0.05), "migrations" if trial.small else "db/migrations")
    (files, trips), (fewer_files, fewer_trips) = (
        (pair.sender.pass_report["files_changed"], pair.sender.pass_report["round_trips"])
        for pair in (syncd, fewer)
    )
    yield figure(f"its {files:,} changes", "round trips", trips, f"{fewer_files} of them", fewer_trips)


def latency(trial: Trial) -> Iterator[Row]:
    saves = 3 if trial.small else 15

    def measure(pair: SyncdPair | SyncthingPair) -> list[float]:
        trees.copy_tree(data.django(data.DJANGO_OLD, trial.small), pair.source)
        pair.go_live()
        content, delays = (pair.source / "__init__.py").read_bytes(), []
        for number in range(saves):
            time.sleep(1)
            content += b"saved = %d\n" % number
            delays.append(1000 * seconds_to_arrive(pair.source, pair.target, "__init__.py", content))
        return delays

    with trial.part() as part:
        ours = measure(SyncdPair(part))
    theirs = measure(syncthing := SyncthingPair(trial))
    yield figure(f"save to peer, median of {saves}", "ms", median(ours), syncthing.name, median(theirs))
    yield figure("the slowest of them", "ms", max(ours), syncthing.name, max(theirs))


def scan(trial: Trial) -> Iterator[Row]:
    root = trial.directory()
    size = shutil.copyfile(data.large_file(trial.small), root / "large").stat().st_size
    with closing(LocalStorage(str(root), LocalStorage.options_model(), trial.directory())) as storage:
        storage.connect()

        def read() -> None:
            with closing(storage.open(b"large")) as reader:
                digest(reader, Gate("scan"))

        seconds = median(seconds_of(read) for _ in range(REPEATS))
    yield figure("reading, chunking, checksums and BLAKE3", "GB/s", size / seconds / 1e9)


def idle(trial: Trial) -> Iterator[Row]:
    pair, seconds = SyncdPair(trial), 2 if trial.small else 60
    trees.copy_tree(data.linux_tree(trial.small), pair.source)
    pair.go_live()
    time.sleep(seconds / 10)
    daemons = pair.sender, pair.receiver
    before = [daemon.cpu_seconds() for daemon in daemons]
    time.sleep(seconds)
    for daemon, earlier in zip(daemons, before, strict=True):
        share = 100 * (daemon.cpu_seconds() - earlier) / seconds
        yield figure(f"the connected {daemon.name}, idle for {seconds} s on the tree", "% of a core", share)
        yield figure("its peak memory, first copy included", "MB", daemon.peak_mb())


def busy(trial: Trial) -> Iterator[Row]:
    mebibytes, tree = 128 if trial.small else 2048, data.linux_tree(trial.small)
    yield from _beside_bulk(
        trial, f"{mebibytes:,} MiB", lambda bulk: data.write_noise(bulk / "one", mebibytes)
    )
    yield from _beside_bulk(
        trial, f"{trees.count_files(tree):,} files", lambda bulk: trees.copy_tree(tree, bulk)
    )


def wide(trial: Trial) -> Iterator[Row]:
    count = 3000 if trial.small else 350_000

    def fill(bulk: Path) -> None:
        for number in range(count):
            (bulk / f"{number:06}").write_bytes(b"%d" % number)

    yield from _beside_bulk(trial, f"{count:,} files in one directory", fill)


def _beside_bulk(trial: Trial, bulk: str, fill: Callable[[Path], None]) -> Iterator[Row]:
    pair, ports = SyncdPair(trial), [free_port(), free_port()]
    for daemon, port in zip((pair.sender, pair.receiver), ports, strict=True):
        daemon.settings["dashboard"] = f"127.0.0.1:{port}"
    pair.go_live()
    (outside := pair.sender.home / "bulk").mkdir()
    fill(outside)
    last = max(str(path.relative_to(outside)) for path in outside.rglob("*") if path.is_file())
    os.sync()
    outside.rename(pair.source / "bulk")
    arrived, saves = (pair.target / "bulk" / last).exists, []
    deadline = time.monotonic() + 600

    def ask() -> list[float]:
        answers = []
        while not answers or (not arrived() and time.monotonic() < deadline):
            answers += map(_milliseconds_to_answer, ports)
            time.sleep(0.1)
        return answers

    with ThreadPoolExecutor(1) as pool:
        asking = pool.submit(ask)
        while not (saves and asking.done()):
            time.sleep(0.3)
            name = f"note-{len(saves)}"
            saves.append(1000 * seconds_to_arrive(pair.source, pair.target, name, name.encode()))
    pair.sender.wait_until_in_sync()
    trees.require_equal(pair.source, pair.target)
    for what, delays in ("a small save", saves), ("`GET /healthz` on either side", asking.result()):
        yield figure(f"{what} while {bulk} travel, median of {len(delays)}", "ms", median(delays))
        yield figure("the slowest of them", "ms", max(delays))
    yield figure("the larger peak memory", "MB", max(pair.sender.peak_mb(), pair.receiver.peak_mb()))


def hub(trial: Trial) -> Iterator[Row]:
    centre = Syncd(trial, "hub")
    spokes = [Syncd(trial, f"peer{number}") for number in range(3 if trial.small else 10)]
    links = [Link(centre.port) for _ in spokes]
    for spoke, link in zip(spokes, links, strict=True):
        trial.callback(link.close)
        spoke.dials(centre, link.port)
    for daemon in centre, *spokes:
        daemon.launch()
    centre.wait_until_in_sync()
    for link in links:
        link.take_count()

    # Noise cannot shrink, so a link's bytes tell how often the files crossed it: each is due exactly once.
    files = {spoke: data.noise(MIB, spoke.name) for spoke in spokes}

    def spread() -> None:
        for spoke, content in files.items():
            trees.save(spoke.root, spoke.name, content)
        wait_for(lambda: all((one.root / other.name).exists() for one in spokes for other in spokes))

    yield figure(f"{len(spokes)} peers each save 1 MiB, until all have all", "s", seconds_of(spread))
    centre.wait_until_in_sync()
    for spoke in spokes:
        trees.require_equal(centre.root, spoke.root)
    crossings = max(link.take_count() for link in links) / sum(map(len, files.values()))
    yield note("bytes on the busiest link, against sending each file once", f"{crossings:.3f}x")


def _milliseconds_to_answer(port: int) -> float:
    began = time.perf_counter()
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=60)) as connection:
        connection.request("GET", "/healthz")
        if (status := connection.getresponse().status) != 200:
            raise Failed(f"/healthz answered {status}")
    return 1000 * (time.perf_counter() - began)


CASES: dict[str, Case] = {
    case.__name__: case for case in (big, tree, wan, latency, scan, idle, busy, wide, hub)
}

if __name__ == "__main__":
    main(__doc__, CASES)
