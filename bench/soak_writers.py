"""People who work in real folders while the daemons do, and an exact account of what they destroy.

Looking at a file and then replacing it would not do: a daemon may put another there in between. So whatever
is replaced or deleted is moved, in the same system call, to a trash directory that is read at the end.
"""

import os
import random
import threading
from contextlib import suppress
from pathlib import Path

from syncd_plugins.local import syscalls
from tests.support.devices import snapshot

_NAMES = ("a", "b", "c.txt", "d.bin", "e", "f")
_DEEPEST = 3
_LABEL_BYTES = 16
_SIZES = (0, 0, 100, 100, 100, 5000, 5000, 100_000, 100_000, 1_500_000)
_BODY = random.Random(0).randbytes(max(_SIZES))
_MEAN_PAUSE_SECONDS = 0.1
_CURRENT_DIRECTORY = -100


def labels_under(root: Path) -> set[bytes]:
    """Each content is a label that was used once, and a body whose size the label gives."""
    labels = set()
    for path, (kind, *facts) in snapshot(root).items():
        if kind != "directory":
            content = os.fsencode(facts[0])
            label = content[:_LABEL_BYTES]
            labels.add(label if content == _content(label) else f"torn: {root / path}".encode())
    return labels


def _content(label: bytes) -> bytes:
    size = label.rpartition(b"-")[2]
    return label + _BODY[: int(size) if size.isdigit() else 0]


class Writer(threading.Thread):
    def __init__(self, root: Path, trash: Path, letter: str, seed: int) -> None:
        """`trash` is on the same file system as `root`."""
        super().__init__(daemon=True)
        self.edits = 0
        self.written: set[bytes] = set()
        self.failure: Exception | None = None
        self._excused: set[bytes] = set()
        self._root, self._trash, self._letter = root, trash, letter
        self._rng, self._is_over = random.Random(f"{seed} {letter}"), threading.Event()
        self._attempts = 0
        trash.mkdir()

    def run(self) -> None:
        edits = [self._save] * 8 + [self._overwrite, self._rename, self._remove] * 3
        edits += [self._link, self._make_directory, self._make_directory]
        try:
            while not self._is_over.wait(self._rng.expovariate(1 / _MEAN_PAUSE_SECONDS)):
                self._attempts += 1
                with suppress(OSError):  # The path is of the wrong kind, or has just gone.
                    self._rng.choice(edits)(self._some_path())
                    self.edits += 1
        except Exception as error:
            self.failure = error

    def finish(self) -> None:
        self._is_over.set()
        if self.is_alive():
            self.join()

    def destroyed(self) -> set[bytes]:
        """What this writer replaced or deleted, or never got into the folder."""
        return self._excused | labels_under(self._trash)

    def _some_path(self) -> Path:
        """Never through a link: no link leads anywhere. Conflict copies are fair game."""
        path = self._root
        for _ in range(_DEEPEST):
            present = sorted(set(os.listdir(path)) - {".syncd"})
            path /= self._rng.choice(present if present and self._rng.random() < 0.5 else _NAMES)
            if not path.is_dir() or self._rng.random() < 0.1:
                break
        return path

    def _new_label(self, size: int) -> bytes:
        self.written.add(label := f"{self._letter}{self._attempts:07}-{size:07}".encode())
        return label

    @property
    def _spare(self) -> Path:
        return self._trash / str(self._attempts)

    def _save(self, path: Path) -> None:
        self._spare.write_bytes(_content(self._new_label(self._rng.choice(_SIZES))))
        self._swap_in(path)

    def _link(self, path: Path) -> None:
        self._spare.symlink_to(self._new_label(0).decode())
        self._swap_in(path)

    def _make_directory(self, path: Path) -> None:
        self._spare.mkdir()
        self._swap_in(path)

    def _swap_in(self, path: Path) -> None:
        try:
            _move(self._spare, path, syscalls.NOREPLACE)
        except FileExistsError:
            _move(self._spare, path, syscalls.EXCHANGE)

    def _remove(self, path: Path) -> None:
        _move(path, self._spare, syscalls.NOREPLACE)

    def _rename(self, path: Path) -> None:
        _move(path, self._some_path(), syscalls.NOREPLACE)

    def _overwrite(self, path: Path) -> None:
        """In place, with one small write."""
        with open(os.open(path, os.O_RDWR | os.O_NOFOLLOW), "r+b", buffering=0) as file:
            status = os.fstat(file.fileno())
            self._excused.add(file.read(_LABEL_BYTES))
            label = self._new_label(status.st_size - _LABEL_BYTES)
            os.pwrite(file.fileno(), label, 0)
            # A write through a descriptor is promised only if the file was not replaced while it was open.
            self._excused.add(label)
            if os.path.samestat(path.lstat(), status):
                self._excused.remove(label)


def _move(source: Path, target: Path, flags: int) -> None:
    syscalls.rename(_CURRENT_DIRECTORY, bytes(source), _CURRENT_DIRECTORY, bytes(target), flags)
