"""Bytes on the wire for one change, beside `rsync -az`: all TCP payload, in both directions.

"Live" is two daemons that are connected and in sync when the change is made. "One pass" is a `syncd sync` or
a `syncd get`, with its TLS handshake. rsync talks to its own daemon, without encryption. A ratio is syncd's
bytes over rsync's, and every copy is compared with its source.
"""

from collections.abc import Callable, Iterator
from functools import partial

from bench import data, trees
from bench.changes import CHANGES, Change
from bench.daemons import SyncdPair
from bench.harness import Case, Failed, Row, Trial, main
from bench.rivals import RsyncPair
from tests.support.devices import wait_for

COLUMNS = ("Change", "rsync -az", "syncd, live", "Ratio", "syncd, one pass", "Ratio")


def pushed(pair: SyncdPair | RsyncPair, change: Change) -> int:
    _fill(pair, change)
    pair.link.take_count()
    change.apply(pair.source)
    pair.push()
    trees.require_equal(pair.source, pair.target)
    return pair.link.take_count()


def live(pair: SyncdPair, change: Change) -> int:
    _fill(pair, change)
    pair.go_live()
    pair.link.take_count()
    change.apply(pair.source)
    wait_for(lambda: trees.are_equal(pair.source, pair.target), "the change to arrive", seconds=300)
    pair.sender.wait_until_in_sync()
    return pair.link.take_count()


def compare(make: Callable[[Trial], Change], trial: Trial) -> Iterator[Row]:
    change = make(trial)
    rsync = pushed(RsyncPair(trial, "-z", round_trip=0), change)
    ours = [measure(SyncdPair(trial, round_trip=0), change) for measure in (live, pushed)]
    yield change.description, f"{rsync:,}", *_beside(ours[0], rsync), *_beside(ours[1], rsync)


def strains(species: str, held: str, wanted: str, trial: Trial) -> Iterator[Row]:
    old, new = (data.genome(species, strain, trial.small) for strain in (held, wanted))
    change = Change("", *(partial(trees.save, name="genome", content=bases) for bases in (old, new)))
    rsync = pushed(RsyncPair(trial, "-z", round_trip=0), change)

    pair, home = SyncdPair(trial, round_trip=0), trial.directory()
    pair.receiver.put("genome", new)
    (home / "held").write_bytes(old)
    pair.serve()
    pair.sender.run("get", "receiver:f/genome", home / "wanted", "--basis", home / "held")
    if (home / "wanted").read_bytes() != new:
        raise Failed("syncd get wrote other content")
    description = f"`get --basis`: {species} {wanted} for a holder of {held} ({len(new) / 1e6:.1f} MB)"
    yield description, f"{rsync:,}", "", "", *_beside(pair.link.take_count(), rsync)


def _fill(pair: SyncdPair | RsyncPair, change: Change) -> None:
    change.before(pair.source)
    trees.backdate(pair.source)
    pair.serve()
    pair.push()


def _beside(ours: int, theirs: int) -> Row:
    return f"{ours:,}", f"{ours / theirs:.2f}"


CASES: dict[str, Case] = {
    **{name: partial(compare, make) for name, make in CHANGES.items()},
    "close-strains": partial(strains, "S.Aureus", "COL", "USA300_FPR3757"),
    "far-strains": partial(strains, "H.Pylori", "G27", "SJM180"),
}

if __name__ == "__main__":
    main(__doc__, CASES, COLUMNS)
