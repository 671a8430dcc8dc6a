"""Redo the paper's experiments: `python -m bench.paper` prints tables and plots them to docs/img/.

Inputs are seeded random strings with k random edits. Times are the CPU time of both parties together, in
one process, so they include no network.
"""

import argparse
import math
import random
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from rapidfuzz.distance import Levenshtein

from syncd.strings.distance import edit_distance

COLOURS = {"slide": "#D55E00", "slide-noisy": "#0072B2", "iblt": "#009E73"}
LETTERS = b"abcdefghijklmnopqrstuvwxyz"
ALPHABETS = [b"01", b"ACGT", LETTERS, bytes(range(256))]
N, K = 2**20, 256
K_AGAINST_N = 32
SMALLEST_FITTED_K = 16  # below it, the opening messages and the k long slides outweigh the k^2 short ones


@dataclass(frozen=True)
class Point:
    """Means over the runs. `sent_whole` is whether any run gave way to sending the strings."""

    method: str
    n: int
    k: int
    bits: float
    rounds: float
    seconds: float
    sent_whole: bool


def related_strings(n: int, k: int, alphabet: bytes, seed: int) -> tuple[bytes, bytes]:
    rng = random.Random(seed)
    x = bytes(rng.choices(alphabet, k=n))
    y = bytearray(x)
    for at in sorted(rng.sample(range(n), k), reverse=True):
        new = bytes([rng.choice(alphabet.replace(x[at : at + 1], b""))])
        y[at : at + 1] = rng.choice([b"", new, new + x[at : at + 1]])
    return x, bytes(y)


def measure(
    n: int, k: int, runs: int, alphabet: bytes = LETTERS, methods: Iterable[str] = COLOURS
) -> list[Point]:
    samples: dict[str, list[tuple[int, int, float, bool]]] = {method: [] for method in methods}
    for seed in range(runs):
        x, y = related_strings(n, k, alphabet, seed)
        expected = Levenshtein.distance(x, y, score_cutoff=k)
        for method, rows in samples.items():
            start = time.process_time()
            found = edit_distance(x, y, method, seed=seed)
            rows.append((found.bits, found.rounds, time.process_time() - start, found.sent_whole))
            if found.distance != expected:
                raise SystemExit(f"{method}, n={n}, k={k}, seed {seed}: {found.distance} is not {expected}")
    points = []
    for method, rows in samples.items():
        bits, rounds, seconds, whole = map(statistics.fmean, zip(*rows, strict=True))
        points.append(Point(method, n, k, bits, rounds, seconds, whole > 0))
    return points


def exponent(points: list[Point], along: str, of: str) -> float:
    """The slope on log-log axes, over the points where the method itself finished."""
    fitted = [point for point in points if not point.sent_whole and point.k >= SMALLEST_FITTED_K]
    xs, ys = ([math.log(getattr(point, name)) for point in fitted] for name in (along, of))
    return statistics.linear_regression(xs, ys).slope


def by_method(points: list[Point]) -> dict[str, list[Point]]:
    return {method: [point for point in points if point.method == method] for method in COLOURS}


def string_bits(n: int) -> int:
    return 2 * n * math.ceil(math.log2(len(LETTERS)))


def plot_panel(axes: Axes, points: list[Point], along: str, of: str) -> None:
    for method, series in by_method(points).items():
        xs, ys = ([getattr(point, name) for point in series] for name in (along, of))
        label = f"{method}: ${along}^{{{exponent(series, along, of):.2f}}}$"
        axes.plot(xs, ys, color=COLOURS[method], label=label)
        faces = ["white" if point.sent_whole else COLOURS[method] for point in series]
        axes.scatter(xs, ys, s=28, facecolors=faces, edgecolors=COLOURS[method], zorder=3)
    if of == "bits":
        axes.plot(xs, [string_bits(point.n) for point in series], ":", color="grey", label="both strings")
    axes.set_xscale("log", base=2)
    axes.set_yscale("log")
    axes.set_xlabel({"k": "edits, k", "n": "length, n"}[along])
    axes.set_ylabel({"bits": "bits, both ways", "seconds": "CPU seconds, both parties"}[of])
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)


def plot_scaling(points: list[Point], along: str, title: str, path: Path) -> None:
    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, of in zip(figure.subplots(1, 2), ("bits", "seconds"), strict=True):
        plot_panel(axes, points, along, of)
    figure.suptitle(f"{title}. Hollow points gave way to sending the strings.", fontsize=11)
    figure.savefig(path, dpi=100)


def plot_noisy(pairs: dict[int, list[Point]], path: Path) -> None:
    figure = Figure(figsize=(7, 3.6), layout="constrained")
    axes = figure.subplots()
    for offset, series in zip((-0.2, 0.2), zip(*pairs.values(), strict=True), strict=True):
        places, heights = [at + offset for at in range(len(series))], [p.bits / p.k**2 for p in series]
        method = series[0].method
        axes.bar_label(axes.bar(places, heights, 0.38, color=COLOURS[method], label=method), fmt="%.0f")
    axes.set_xticks(range(len(pairs)), [str(size) for size in pairs])
    axes.set(xlabel="symbols in the alphabet", ylabel="bits / $k^2$")
    axes.set_title(f"Noisy against plain search, n = $2^{{20}}$, k = {series[0].k}", fontsize=11)
    axes.margins(y=0.1)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=100)


def print_table(title: str, heads: list[str], rows: Iterable[Iterable[object]]) -> None:
    print(f"\n{title}\n")
    for row in (heads, ["---"] * len(heads), *rows):
        print("|", " | ".join(map(str, row)), "|", flush=True)


def print_costs(title: str, points: list[Point]) -> None:
    columns: dict[str, Callable[[Point], str]] = {
        "Method": lambda p: f"`{p.method}`" + ", then the strings" * p.sent_whole,
        "k": lambda p: f"{p.k:,}",
        "Bits": lambda p: f"{p.bits:,.0f}",
        "Round trips": lambda p: f"{p.rounds:,.0f}",
        "CPU seconds": lambda p: f"{p.seconds:.2f}",
    }
    print_table(title, list(columns), ([cell(point) for cell in columns.values()] for point in points))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, default=5, choices=range(1, 101), metavar="N", help="for each point"
    )
    parser.add_argument("--out", type=Path, default=Path(__file__).parent.parent / "docs" / "img")
    options = parser.parse_args()
    runs, out = options.runs, options.out
    out.mkdir(parents=True, exist_ok=True)
    edit_distance(b"ab", b"ba", "iblt")  # so that no point pays for importing numpy

    against_k = [point for power in range(12) for point in measure(N, 2**power, runs)]
    print_costs("n = 2^20, 26 letters", [point for point in against_k if point.k == K])
    plot_scaling(against_k, "k", "n = $2^{20}$, 26 letters", out / "paper-against-k.png")

    against_n = [point for power in range(12, 23) for point in measure(2**power, K_AGAINST_N, runs)]
    plot_scaling(against_n, "n", f"k = {K_AGAINST_N}, 26 letters", out / "paper-against-n.png")
    fits = [(by_method(points), along) for points, along in ((against_k, "k"), (against_n, "n"))]
    print_table(
        "Fitted exponents",
        ["Method", "Bits against k", "Time against k", "Bits against n", "Time against n"],
        (
            [f"`{method}`"]
            + [
                f"{exponent(series[method], along, of):.2f}"
                for series, along in fits
                for of in ("bits", "seconds")
            ]
            for method in COLOURS
        ),
    )

    pairs = {len(symbols): measure(N, 64, runs, symbols, ("slide", "slide-noisy")) for symbols in ALPHABETS}
    plot_noisy(pairs, out / "paper-noisy.png")
    print_table(
        "Noisy against plain search, n = 2^20, k = 64",
        ["Symbols", "`slide` bits", "`slide-noisy` bits", "Ratio"],
        (
            [size, f"{a.bits:,.0f}", f"{b.bits:,.0f}", f"{a.bits / b.bits:.1f}"]
            for size, (a, b) in pairs.items()
        ),
    )

    genome = [
        point for k in (100, 5000) for point in measure(5_000_000, k, 1, b"ACGT", ("slide-noisy", "iblt"))
    ]
    print_costs("n = 5,000,000, 4 letters, one run", genome)
    print(f"\n{time.process_time():.0f} CPU seconds in all")


if __name__ == "__main__":
    main()
