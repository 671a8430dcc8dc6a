import os
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

# Imported now, since another user may not be allowed to read the checkout.
import syncd_plugins.local.inotify  # noqa: F401
from tests.plugins.local.helpers import unconnected

NOBODY = 65534


@pytest.fixture
def root(tmp_path):
    (tmp_path / "root").mkdir()
    return tmp_path / "root"


@pytest.fixture
def storage(root):
    with closing(unconnected(root.parent)) as storage:
        storage.connect()
        yield storage


@pytest.fixture
def unprivileged():
    """A directory to work in as a user whom permissions bind."""
    base = Path(tempfile.mkdtemp())
    as_root = os.geteuid() == 0
    if as_root:
        os.chown(base, NOBODY, NOBODY)
        os.seteuid(NOBODY)
    try:
        yield base
    finally:
        if as_root:
            os.seteuid(0)
        for directory, names, _ in os.walk(base):
            for path in (Path(directory, name) for name in names):
                if not path.is_symlink():
                    path.chmod(0o700)
        shutil.rmtree(base)
