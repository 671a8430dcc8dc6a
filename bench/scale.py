"""Ten times the job: how time, memory and the cost of one edit grow with it.

Each figure stands beside syncd's own on the smaller job. The full sizes need 25 GB of free disk and two
million inodes.
"""

import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median

from bench import data, trees
from bench.daemons import SyncdPair, seconds_to_arrive
from bench.harness import MIB, Case, Row, Trial, figure, main, seconds_of

Figures = dict[tuple[str, str], float]
"""By measure and unit."""


def files(trial: Trial) -> Iterator[Row]:
    """One case for both questions, because the largest tree takes minutes to make."""
    few, many, most = (100, 300, 3000) if trial.small else (4000, 80_000, 800_000)

    def copied(count: int) -> tuple[SyncdPair, Figures]:
        pair = SyncdPair(trial, round_trip=0)
        return pair, _first_copy(pair, lambda root: data.write_small_files(root, count))

    among_few = _one_edit(copied(few)[0], trial.small)
    pair, smaller = copied(many)
    pair.receiver.stop()
    pair, larger = copied(most)
    yield from _rows(f"{most:,} files", larger, f"{many:,} files", smaller)
    yield from _rows(f"{most:,} files", _one_edit(pair, trial.small), f"{few:,} files", among_few)


def size(trial: Trial) -> Iterator[Row]:
    def copied(mebibytes: int) -> Figures:
        with trial.part() as part:
            pair = SyncdPair(part)
            figures = _first_copy(pair, lambda root: data.write_noise(root / "large", mebibytes))
            with open(pair.source / "large", "r+b") as file:
                file.seek(mebibytes * MIB // 2)
                file.write(b"an edit")
            figures["one edit", "s"] = seconds_of(pair.push)
            peak = max(pair.sender.pass_peak_mb, pair.receiver.peak_mb())
            trees.require_equal(pair.source, pair.target)
            return figures | {("the larger peak memory, with that edit", "MB"): peak}

    unit = 8 if trial.small else 1024
    smaller, larger = copied(unit), copied(10 * unit)
    yield from _rows(f"{10 * unit:,} MiB of noise", larger, f"{unit:,} MiB", smaller)


def _first_copy(pair: SyncdPair, fill: Callable[[Path], None]) -> Figures:
    fill(pair.source)
    pair.serve()
    seconds = seconds_of(pair.push)
    trees.require_equal(pair.source, pair.target)
    return {
        ("first copy", "s"): seconds,
        ("the sender's peak memory", "MB"): pair.sender.pass_peak_mb,
        ("the receiver's peak memory", "MB"): pair.receiver.peak_mb(),
    }


def _one_edit(pair: SyncdPair, small: bool) -> Figures:
    pair.go_live()
    pair.link.take_count()
    delays, costs = [], []
    for number in range(3 if small else 9):
        name = f"00/00/{number:02}.txt"
        content = (pair.source / name).read_bytes() + b"edited"
        delays.append(1000 * seconds_to_arrive(pair.source, pair.target, name, content))
        time.sleep(0.1)
        costs.append(pair.link.take_count())
    peak = max(pair.sender.peak_mb(), pair.receiver.peak_mb())
    pair.sender.stop()
    pair.receiver.stop()
    return {
        ("one edit, median cost", "bytes"): median(costs),
        ("one edit, median delay", "ms"): median(delays),
        ("the larger daemon's peak memory, watching", "MB"): peak,
    }


def _rows(job: str, figures: Figures, smaller_job: str, smaller: Figures) -> Iterator[Row]:
    for (measure, unit), value in figures.items():
        yield figure(f"{job}: {measure}", unit, value, smaller_job, smaller[measure, unit])


CASES: dict[str, Case] = {"files": files, "size": size}

if __name__ == "__main__":
    main(__doc__, CASES)
