"""Whether two roots share files, under whatever names."""

import contextlib
import os
from itertools import permutations
from pathlib import Path

from syncd.config.file import Fault, Key, spell

_STATE: Key = ("state_dir",)


class _Root:
    def __init__(self, location: str) -> None:
        self.within: list[object] = []
        """Names for the root and for everything above it."""
        self.names: set[object] = set()
        """The names of the root itself."""
        if not location.startswith("/"):
            parts = tuple(filter(None, location.split("/")))
            self._add(None, parts)
            return
        # Inodes also see through bind mounts, and through case where the file system folds it.
        real = Path(os.path.realpath(location))
        for above in (real, *real.parents):
            with contextlib.suppress(OSError):
                status = above.stat()
                self._add((status.st_dev, status.st_ino), real.relative_to(above).parts)

    def _add(self, anchor: object, parts: tuple[str, ...]) -> None:
        self.names.add((anchor, parts))
        self.within += [(anchor, parts[:length]) for length in range(len(parts) + 1)]


def overlaps(locations: dict[Key, str]) -> list[Fault]:
    """A fault for each root that is, or lies inside, another. Each is an absolute path or a canonical URL."""
    roots = {key: _Root(location) for key, location in locations.items()}
    faults: dict[Key, Fault] = {}
    for (outer_key, outer), (key, root) in permutations(roots.items(), 2):
        if outer_key in faults or outer.names.isdisjoint(root.within):
            continue
        relation = "lies inside" if outer.names.isdisjoint(root.names) else "is the same place as"
        harm = (
            "this device's key could be synced"
            if _STATE in (key, outer_key)
            else "files would be synced twice"
        )
        message = f"{relation} {spell(outer_key)}, so {harm}; move one of them"
        faults.setdefault(key, Fault(key, message))
    return list(faults.values())
