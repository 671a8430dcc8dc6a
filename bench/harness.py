"""What the benchmarks share: choosing cases, bounding and timing them, and printing the table."""

import argparse
import os
import platform
import re
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NoReturn

from syncd import __version__

MIB = 1 << 20
CASE_SECONDS = 3600
FIGURE_COLUMNS = ("Measure", "syncd", "Beside", "Its figure", "Ratio")

Row = tuple[str, ...]


class Failed(Exception):
    """A program failed or made a wrong copy, so there is no figure."""


class Trial(ExitStack):
    """One run of one case. Whatever it starts or writes is gone when it ends."""

    def __init__(self, small: bool) -> None:
        super().__init__()
        self.small = small

    def directory(self) -> Path:
        return Path(self.enter_context(tempfile.TemporaryDirectory(prefix="syncd-bench-")))

    def part(self) -> "Trial":
        """For a `with` block that is to clean up before the case ends."""
        return Trial(self.small)


Case = Callable[[Trial], Iterable[Row]]


def run(*command: str | Path, **options: Any) -> str:
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, **options)
    if done.returncode:
        raise Failed(
            f"{' '.join(map(str, command))} exited with {done.returncode}\n{done.stdout}{done.stderr}"
        )
    return done.stdout


def seconds_of(work: Callable[[], object]) -> float:
    """Earlier writes are flushed first, so that `work` does not pay for them."""
    os.sync()
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def figure(measure: str, unit: str, ours: float, beside: str = "", theirs: float = 0) -> Row:
    def shown(value: float) -> str:
        return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"

    if not beside:
        return note(measure, shown(ours))
    return measure, shown(ours), beside, shown(theirs), f"{ours / theirs:.2f}"


def note(measure: str, result: str) -> Row:
    return measure, result, "", "", ""


def hardware() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    cores = len(os.sched_getaffinity(0))
    file_system = run("df", "--output=fstype", tempfile.gettempdir()).split()[-1]
    return (
        f"{model[1] if model else platform.machine()}, {cores} cores, {memory:.0f} GiB, "
        f"{file_system}, Linux {platform.release()}, Python {platform.python_version()}, syncd {__version__}"
    )


def main(summary: str | None, cases: Mapping[str, Case], columns: Row = FIGURE_COLUMNS) -> NoReturn:
    """Exits with 1 if a case failed. The others still run."""
    parser = argparse.ArgumentParser(description=summary, epilog="Scratch files go under TMPDIR.")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"{', '.join(cases)} (default: all)")
    parser.add_argument("--small", action="store_true", help="small inputs, to try the benchmark itself")
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.cases if name not in cases]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(cases)}")
    signal.signal(signal.SIGALRM, _give_up)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped"))

    inputs = " Small inputs." if arguments.small else ""
    print(f"{hardware()}. Load at the start: {os.getloadavg()[0]:.1f}.{inputs}\n")
    _print_row(("Case", *columns))
    _print_row(("---",) * (1 + len(columns)))
    failures = 0
    for name in arguments.cases or cases:
        signal.alarm(CASE_SECONDS)
        try:
            with Trial(arguments.small) as trial:
                for row in cases[name](trial):
                    _print_row((name, *row))
        except Exception:
            traceback.print_exc()
            _print_row((name, "FAILED"))
            failures += 1
    sys.exit(failures > 0)


def _give_up(*_: object) -> NoReturn:
    raise Failed(f"the case took more than {CASE_SECONDS} s")


def _print_row(cells: Row) -> None:
    print("|", " | ".join(cells), "|", flush=True)
