"""What each release stored still opens whole: keys, indexes, markers and history."""

import shutil
import tarfile
from pathlib import Path

import pytest

from syncd.net.identity import Identity
from syncd.replica.database import SCHEMA_VERSION
from tests.formats.record import LARGE, pair_in
from tests.support.devices import snapshot


@pytest.mark.parametrize("version", range(1, SCHEMA_VERSION + 1))
def test_a_pair_goes_on_where_it_stopped(version, tmp_path, request):
    a, b = pair_in(tmp_path)
    for one in (a, b):
        shutil.rmtree(one.home)
    with tarfile.open(Path(__file__).with_name(f"{version}.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="fully_trusted")
    b.peers[0]["id"], a.peers[0]["id"] = (Identity.load(one.state).id for one in (a, b))
    request.addfinalizer(b.stop)
    b.start()

    # Only an index that was believed knows of the held deletions, and of the one that never went out.
    assert b.json("approve", "f") == {"files": 5}
    a.put("large", LARGE + b"more")
    sent = {one["path"] for one in a.json("sync", "-v")["changes"] if one["partner"] == "b"}
    assert sent == {"deleted offline", "large"}
    assert not list(tmp_path.glob("*/state/*.old"))
    assert snapshot(a.root) == snapshot(b.root)
    names = {name.partition(".conflict")[0] for name in snapshot(b.root)}
    assert names == {".syncdignore", "contested", "edited", "held", "large", "link"}
    assert len(b.json("conflicts")) == 1
    b.run("restore", "f", "edited")
    assert b.get("edited") == b"edited, as it was"
