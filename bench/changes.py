"""The changes whose cost `bench.wire` counts."""

import gzip
import random
import sqlite3
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bench import data, trees
from bench.harness import MIB, Trial, run


@dataclass(frozen=True)
class Change:
    description: str
    before: Callable[[Path], object]
    """Fills an empty folder."""
    apply: Callable[[Path], object]


def _of_file(description: str, old: bytes, new: bytes) -> Change:
    size = f"{len(new) / 1e6:.1f} MB" if len(new) >= 1e5 else f"{len(new)} bytes"
    return Change(
        f"{description} ({size})",
        lambda root: trees.save(root, "file", old),
        lambda root: trees.save(root, "file", new),
    )


def _of_tree(description: str, old: Path, apply: Callable[[Path], object]) -> Change:
    return Change(description, partial(trees.copy_tree, old), apply)


def _from_nothing(description: str, fill: Callable[[Path], object]) -> Change:
    """The files appear in one step, as a directory that is moved in."""

    def apply(root: Path) -> None:
        (root.parent / "new").mkdir()
        fill(root.parent / "new")
        (root.parent / "new").rename(root / "new")

    return Change(description, lambda root: None, apply)


def text(edits: int, trial: Trial) -> Change:
    words = data.dictionary(trial.small)
    return _of_file(
        f"{edits} one-byte edit{'s' * (edits > 1)} in WordNet", words, data.with_edits(words, edits)
    )


def append(trial: Trial) -> Change:
    words = data.dictionary(trial.small)
    return _of_file("2,000 bytes appended to WordNet", words[:-2000], words)


def reorder(trial: Trial) -> Change:
    words = data.dictionary(trial.small)
    step = len(words) // 8 + 1
    eighths = [words[start : start + step] for start in range(0, len(words), step)]
    return _of_file("WordNet's eighths in reverse order", words, b"".join(reversed(eighths)))


def mutations(trial: Trial) -> Change:
    bases = data.genome("V.Cholerae", "O395", trial.small)
    return _of_file("500 edits in *V. cholerae*", bases, data.with_edits(bases, 500))


def repeats(trial: Trial) -> Change:
    bases = 10 * data.genome("H.Pylori", "G27", trial.small)
    return _of_file("5 edits in ten copies of *H. pylori*", bases, data.with_edits(bases, 5))


def database(trial: Trial) -> Change:
    file = trial.directory() / "words.db"
    lines = data.dictionary(trial.small).decode("latin-1").splitlines()
    with closing(sqlite3.connect(file)) as db:
        with db:
            db.execute("CREATE TABLE lines (text TEXT, readings INTEGER DEFAULT 0)")
            db.executemany("INSERT INTO lines (text) VALUES (?)", zip(lines))
        old = file.read_bytes()
        with db:
            chosen = random.Random(0).sample(range(1, len(lines)), 100)
            db.executemany("UPDATE lines SET readings = rowid WHERE rowid = ?", zip(chosen))
    return _of_file("100 rows updated in SQLite", old, file.read_bytes())


def disk_image(trial: Trial) -> Change:
    image = trial.directory() / "disk.img"
    files, size = data.django(data.DJANGO_OLD, trial.small), "8M" if trial.small else "64M"
    run("/sbin/mke2fs", "-q", "-t", "ext4", "-d", files, image, size)
    old = image.read_bytes()
    added = data.pypi("sympy", "1.13.1") / "sympy/core"
    for name in ("add.py", "mul.py", "power.py"):
        run("/sbin/debugfs", "-w", "-R", f"write {name} {name}", image, cwd=added)
    return _of_file("3 files written into an ext4 image", old, image.read_bytes())


def binary(trial: Trial) -> Change:
    module = "builder" if trial.small else "etree"
    old, new = (
        next(data.pypi("lxml", version).glob(f"lxml/{module}.*.so")) for version in ("5.2.1", "5.2.2")
    )
    return _of_file(f"lxml's compiled {module}, 5.2.1 to 5.2.2", old.read_bytes(), new.read_bytes())


def release(project: str, old: str, new: str, part: str, trial: Trial) -> Change:
    before, after = (data.pypi(project, one) / project / (part if trial.small else "") for one in (old, new))
    return _of_tree(f"{project} {old} to {new}", before, lambda root: trees.upgrade(root, after))


def rename(trial: Trial) -> Change:
    name = "models" if trial.small else "conf"
    tree = data.django(data.DJANGO_OLD, trial.small)
    return _of_tree(f"django's `{name}/` renamed", tree, lambda root: (root / name).rename(root / "renamed"))


def small_tree(trial: Trial) -> Change:
    tree = data.django(data.DJANGO_OLD, small=False) / "http"
    return _from_nothing("first copy of django's `http/`", partial(trees.copy_tree, tree))


def first_copy(trial: Trial) -> Change:
    tree = data.django(data.DJANGO_OLD, trial.small)
    return _from_nothing("first copy of django", partial(trees.copy_tree, tree))


def tiny_files(trial: Trial) -> Change:
    count = 100 if trial.small else 2000
    fill = partial(data.write_small_files, count=count, size=20)
    return _from_nothing(f"first copy of {count:,} files of 20 bytes", fill)


def tiny_edit(trial: Trial) -> Change:
    return _of_file("an edit in a tiny file", b"debug = false\n", b"debug = true\n")


def compressed(trial: Trial) -> Change:
    words = data.dictionary(trial.small)
    old, new = (gzip.compress(one, 6, mtime=0) for one in (words, data.with_edits(words, 100)))
    return _of_file("100 edits in WordNet, under gzip", old, new)


def incompressible(trial: Trial) -> Change:
    size = MIB if trial.small else 10 * MIB
    return _of_file("noise replaced by other noise", data.noise(size, "old"), data.noise(size, "new"))


CHANGES: dict[str, Callable[[Trial], Change]] = {
    "text-1": partial(text, 1),
    "text-100": partial(text, 100),
    "append": append,
    "reorder": reorder,
    "mutations": mutations,
    "repeats": repeats,
    "database": database,
    "disk-image": disk_image,
    "binary": binary,
    "patch-release": partial(release, "sympy", "1.13.1", "1.13.2", "core"),
    "minor-release": partial(release, "django", data.DJANGO_OLD, data.DJANGO_NEW, "db"),
    "rename": rename,
    "first-copy": first_copy,
    "small-tree": small_tree,
    "tiny-files": tiny_files,
    "tiny-edit": tiny_edit,
    "gzip": compressed,
    "noise": incompressible,
}
