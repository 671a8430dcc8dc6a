"""The commands that undo things take no more than the user meant, and ask no more than once."""

import shutil

from tests.field.daemons.helpers import one_pass, start_in_sync
from tests.field.helpers import numbered, put_all
from tests.support.devices import snapshot, wait_for, wait_until_equal


def test_deletions_approved_for_a_folder_are_not_held_again_by_its_mirror(pair):
    a, b = pair
    mirror = b.home / "mirror"
    b.folder |= {"mirrors": [str(mirror)], "delete_guard_files": 2}
    put_all(a, numbered(10))
    start_in_sync(a, b)
    wait_until_equal(b, mirror)
    (a.root / "d").rename(a.home / "d")
    wait_for(lambda: "holding the deletion of 10 files" in b.log)
    assert b.json("approve", "f") == {"files": 10}
    assert snapshot(mirror) == snapshot(b.root) == {}
    wait_for(lambda: one_pass(a).in_sync)


def test_revert_refuses_a_folder_that_has_heard_from_no_peer(pair):
    _, b = pair
    b.folder["mode"] = "receive-only"
    b.put("file", b"content")
    assert "has not heard from a peer" in b.run("revert", "f", code=1).stderr
    assert b.get("file") == b"content"


def test_revert_takes_only_the_extra_file_from_a_mirror_whose_index_is_new(device):
    a = device("a")
    a.put("file", b"content")
    mirror = shutil.copytree(a.root, a.home / "mirror")
    (mirror / "extra").write_bytes(b"extra")
    a.folder["mirrors"] = [str(mirror)]
    assert a.json("revert", "f") == {"files": 1}
    assert snapshot(mirror) == snapshot(a.root)
