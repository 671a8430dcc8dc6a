"""Somebody who works in one folder. What they save is flushed: their own lost writes are not promised."""

import random
from contextlib import suppress

from syncd.model.paths import child_of, is_within
from syncd.storage import EntryKind, StorageError
from tests.simulation.witness import contents_of, label

NAMES = (b"a", b"b", b"c.txt")
_DEEPEST = 3
_BODY = random.Random(0).randbytes(6000)


class Person:
    def __init__(self, machine):
        self._machine, self._user = machine, machine.storage.user
        self._rng, self._witness = machine.world.rng, machine.world.witness
        self._edits = (
            *[self._write] * 8,
            *[self._delete, self._rename] * 3,
            *[self._link, self._mkdir, self._chmod, self._swap, self._copy],
        )

    def edit(self, path=None):
        """One random edit, of `path` if that is given."""
        before = self._user.snapshot()
        self._witness.check_whole(self._machine.name, before)
        with suppress(StorageError):
            self._rng.choice(self._edits)(path or self._some_path(before), before)
        if self._machine.mode.announces:
            self._witness.edited(self._machine.name, before, self._user.snapshot())

    def _some_path(self, tree, known=0.6):
        if tree and self._rng.random() < known:
            return self._rng.choice(list(tree))
        directories = [path for path in tree if _is_directory(tree, path) and path.count(b"/") < _DEEPEST - 1]
        parent = self._rng.choice([b"", b"", self._rng.choice(NAMES), *directories])
        return child_of(parent, self._rng.choice(NAMES))

    def _write(self, path, tree):
        if _is_directory(tree, path) and self._rng.random() < 0.7:
            path = child_of(path, self._rng.choice(NAMES))
        content = self._witness.new_content(_BODY[: self._rng.choice((0, 0, 0, 0, 0, 7, 300, 6000))])
        self._make_way(path, tree)
        self._user.write(path, content, mtime_ns=self._rng.choice((None, None, None, 10**18)))
        self._did(f"writes {label(content)} to", path)

    def _link(self, path, tree):
        target = self._witness.new_content()
        self._make_way(path, tree)
        self._user.symlink(path, target)
        self._did(f"links {label(target)} at", path)

    def _mkdir(self, path, tree):
        if not _is_directory(tree, path):
            self._make_way(path, tree)
            self._user.mkdir(path)
            self._did("makes the directory", path)

    def _chmod(self, path, tree):
        mode = self._rng.choice((0o700, 0o750, 0o755))
        self._user.chmod(path, mode)
        self._did(f"gives mode {mode:o} to", path)

    def _delete(self, path, tree):
        self._user.delete(path)
        self._destroyed(path, tree)
        self._did("deletes", path)

    def _rename(self, path, tree):
        target = self._some_path(tree, known=0.2)
        if target != path:
            self._user.rename(path, target)
            self._destroyed(target, tree)
            self._did("renames", path, target)

    def _swap(self, path, tree):
        other = self._some_path(tree, known=1)
        if path in tree and not (is_within(path, other) or is_within(other, path)):
            for source, target in ((path, b"swapping"), (other, path), (b"swapping", other)):
                self._user.rename(source, target)
            self._did("swaps", path, other)

    def _copy(self, path, tree):
        target = self._some_path(tree, known=0)
        if path in tree and tree[path].kind is EntryKind.FILE and target not in tree:
            self._user.write(target, tree[path].content)
            self._did("copies", path, target)

    def _make_way(self, path, tree):
        if _is_directory(tree, path):
            self._delete(path, tree)
        else:
            self._destroyed(path, tree)

    def _destroyed(self, top, tree):
        if self._machine.mode.announces:
            self._witness.release(contents_of({path: tree[path] for path in tree if is_within(path, top)}))

    def _did(self, what, *paths):
        self._machine.hints.update(paths)
        self._machine.world.counts["edit"] += 1
        self._machine.say(f"person {what} {' '.join(path.decode() for path in paths)}")


def _is_directory(tree, path):
    return path in tree and tree[path].kind is EntryKind.DIRECTORY
