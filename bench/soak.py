"""Three daemons, a writer in each folder, and `kill -9` at random moments.

At the end the folders must be equal, hold every content that no writer replaced or deleted, and stay as
they are through another pass.
"""

import argparse
import random
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from bench.daemons import Syncd
from bench.harness import Failed, Trial, hardware
from bench.soak_writers import Writer, labels_under
from syncd.model.conflict import parse_conflict
from tests.support.devices import snapshot, wait_for

_READY = "f: ready"
_SETTLE_SECONDS = 300
_SECONDS_PER_KILL = 15
"""Only for the bound on the whole run."""
_LONGEST_GAP_SECONDS = 1.5
_SHARE_AT_START_UP = 0.15


def soak(trial: Trial, kills: int, seed: int) -> Iterator[tuple[str, float]]:
    daemons = [Syncd(trial, name) for name in "abc"]
    for daemon, following in zip(daemons, [*daemons[1:], daemons[0]], strict=True):
        daemon.dials(following)
        daemon.folder["delete_guard_fraction"] = 1
    writers = [Writer(daemon.root, daemon.home / "trash", daemon.name, seed) for daemon in daemons]
    for daemon, writer in zip(daemons, writers, strict=True):
        daemon.launch()
        trial.callback(writer.finish)
        writer.start()
    began = time.monotonic()
    _kill_at_random(daemons, kills, random.Random(seed))
    for writer in writers:
        writer.finish()
        if writer.failure:
            raise writer.failure
    calm = time.monotonic()
    yield "kills", kills
    yield "edits", sum(writer.edits for writer in writers)
    yield "seconds of writing", calm - began
    _settle(daemons)
    yield "seconds to settle", time.monotonic() - calm
    yield from _check_contents(daemons[0].root, writers)
    _check_another_pass(daemons)
    for daemon in daemons:
        if "Traceback" in daemon.log:
            raise Failed(f"{daemon.name} logged {daemon.log[daemon.log.index('Traceback') :][:4000]}")


def _kill_at_random(daemons: list[Syncd], kills: int, rng: random.Random) -> None:
    readies_before = dict.fromkeys(daemons, 0)
    for _ in range(kills):
        victim = rng.choice(daemons)
        if rng.random() > _SHARE_AT_START_UP:
            _wait_until_ready(victim, readies_before[victim])
        time.sleep(rng.uniform(0, _LONGEST_GAP_SECONDS))
        if (code := victim.stop(signal.SIGKILL)) != -signal.SIGKILL:
            raise Failed(f"{victim.name} exited by itself, with {code}\n{victim.log[-4000:]}")
        readies_before[victim] = victim.log.count(_READY)
        victim.start(until=None)
    for daemon in daemons:
        _wait_until_ready(daemon, readies_before[daemon])


def _wait_until_ready(daemon: Syncd, readies_before: int) -> None:
    wait_for(lambda: daemon.log.count(_READY) > readies_before, f"{daemon.name} to start")


def _settle(daemons: list[Syncd]) -> None:
    """The daemons get there by themselves: nothing here asks for a scan or a pass."""
    deadline = time.monotonic() + _SETTLE_SECONDS
    while not all(daemon.json("status", code=None)["in_sync"] for daemon in daemons) or _unlike(daemons):
        if time.monotonic() > deadline:
            statuses = "\n".join(daemon.run("status", code=None).stdout for daemon in daemons)
            raise Failed(f"not settled after {_SETTLE_SECONDS} s. Unlike: {_unlike(daemons)}\n{statuses}")
        time.sleep(1)


def _unlike(daemons: list[Syncd]) -> list[str]:
    try:
        first, *others = trees = [snapshot(daemon.root) for daemon in daemons]
    except OSError as error:
        return [str(error)]
    paths = set().union(*trees)
    return sorted(path for path in paths if any(tree.get(path) != first.get(path) for tree in others))


def _check_contents(root: Path, writers: list[Writer]) -> Iterator[tuple[str, float]]:
    written = set[bytes]().union(*(writer.written for writer in writers))
    destroyed = set[bytes]().union(*(writer.destroyed() for writer in writers))
    present = labels_under(root)
    if foreign := (present | destroyed) - written:
        raise Failed(f"content that nobody wrote: {sorted(foreign)}")
    if lost := written - destroyed - present:
        raise Failed(f"lost: {sorted(lost)}")
    yield "contents written", len(written)
    yield "contents that had to survive, and did", len(written - destroyed)
    yield "conflict copies at the end", sum(bool(parse_conflict(path.encode())) for path in snapshot(root))


def _check_another_pass(daemons: list[Syncd]) -> None:
    before = snapshot(daemons[0].root)
    for daemon in daemons:
        if changed := daemon.json("sync")["files_changed"]:
            raise Failed(f"another pass on {daemon.name} changed {changed} files")
    if _unlike(daemons) or snapshot(daemons[0].root) != before:
        raise Failed("another pass changed a folder")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.soak", description=__doc__)
    parser.add_argument("--kills", type=int, default=200, help="how many (default: 200)")
    parser.add_argument("--seed", type=int, default=0, help="of the choices; the timing is never the same")
    arguments = parser.parse_args()
    if arguments.kills < 1:
        parser.error("--kills must be at least 1")
    bound = arguments.kills * _SECONDS_PER_KILL + 2 * _SETTLE_SECONDS
    signal.signal(signal.SIGALRM, lambda *_: sys.exit(f"FAILED: the soak took more than {bound} s"))
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))
    signal.alarm(bound)
    print(hardware())
    try:
        with Trial(small=False) as trial:
            for measure, value in soak(trial, arguments.kills, arguments.seed):
                print(f"{value:>8,.0f}  {measure}", flush=True)
    except Failed as failure:
        sys.exit(f"FAILED: {failure}")
    print("The folders are equal, nothing was lost, and another pass moved nothing.")


if __name__ == "__main__":
    main()
