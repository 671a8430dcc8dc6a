"""Saves what this version stores, for every later one to open: `python -m tests.formats.record 2.tar.xz`.

Run it when a format changes. The archives of earlier formats stay as they are.
"""

import os
import random
import sys
import tarfile
import tempfile
from pathlib import Path

from tests.support.devices import Device

LARGE = random.Random(1).randbytes(1 << 10) * (5 << 10)
"""Long enough to have a saved chunk list."""


def pair_in(directory):
    a, b = Device(directory / "a"), Device(directory / "b")
    a.dials(b)
    for one in (a, b):
        one.folder |= {"history_days": 36_500, "delete_guard_files": 3}
    return a, b


def _put(device, path, content):
    """An archive keeps whole seconds, and any other mtime would come back as an edit."""
    os.utime(device.put(path, content), (1_700_000_000, 1_700_000_000))


def live_a_little(a, b):
    for name in ("edited", "contested", "deleted offline", *(f"held/{n}" for n in range(5))):
        _put(a, name, f"{name}, as it was".encode())
    _put(a, "large", LARGE)
    _put(a, ".syncdignore", b"*.tmp\n")
    (a.root / "link").symlink_to("edited")
    b.start()
    a.run("sync")
    b.stop()
    _put(a, "edited", b"edited, as it is")
    _put(a, "contested", b"by a")
    _put(b, "contested", b"by b")
    for path in (a.root / "held").iterdir():
        path.unlink()
    b.start()
    a.run("sync", code=1)
    b.stop()
    (a.root / "deleted offline").unlink()
    a.run("sync", code=1)


def _anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return None if member.name.endswith((".toml", "log", ".lock", ".sock")) else member


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        live_a_little(*pair_in(Path(scratch)))
        with tarfile.open(Path(__file__).with_name(sys.argv[1]), "x:xz") as archive:
            for name in "ab":
                archive.add(Path(scratch, name), name, filter=_anonymous)
