"""Filling, changing and comparing folders."""

import filecmp
import os
import shutil
from pathlib import Path

from bench.harness import Failed, run

_LONG_AGO = 1_700_000_000


def copy_tree(source: Path, root: Path) -> None:
    run("cp", "--archive", "--reflink=never", f"{source}/.", root)


def count_files(root: Path) -> int:
    return sum(len(names) for _, _, names in os.walk(root))


def backdate(root: Path) -> None:
    """So that rsync, which compares sizes and whole seconds, notices an edit that follows at once."""
    for path in root.rglob("*"):
        os.utime(path, (_LONG_AGO, _LONG_AGO), follow_symlinks=False)


def save(root: Path, name: str, content: bytes) -> None:
    """In one step, so that a daemon never sees half of it."""
    (root.parent / "saving").write_bytes(content)
    (root.parent / "saving").replace(root / name)


def upgrade(root: Path, release: Path) -> None:
    """Make `root` hold `release`, touching only what differs, as `git checkout` does."""
    for path in root.iterdir():
        if path.name != ".syncd" and not (release / path.name).exists():
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    for new in release.iterdir():
        path = root / new.name
        if new.is_dir():
            path.mkdir(exist_ok=True)
            upgrade(path, new)
        elif not (path.exists() and filecmp.cmp(path, new, shallow=False)):
            shutil.copyfile(new, path)


def require_equal(first: Path, second: Path) -> None:
    run(
        "diff", "--recursive", "--brief", "--no-dereference", "-x", ".syncd", "-x", ".stfolder", first, second
    )


def are_equal(first: Path, second: Path) -> bool:
    try:
        require_equal(first, second)
    except Failed:
        return False
    return True
