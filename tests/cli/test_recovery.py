import os
import shutil

from tests.support.devices import snapshot, wait_for, wait_until_equal


def test_conflicts_history_and_restore(pair, launch):
    a, b = pair
    for name in ("d/one.txt", "two"):
        os.utime(a.put(name, b"from a"), (1e9, 1e9))
        b.put(name, b"from b, later")
    b.start(), launch(a)
    a.run("sync")
    conflict, _ = a.json("conflicts")
    assert (conflict["path"], conflict["device"]) == ("d/one.txt", "a")
    assert f"from a, at {conflict['copy']}" in a.run("conflicts", "f").stdout

    assert "current (from b)" in a.run("resolve", "f", "two", "--keep", "c", code=2).stderr
    a.run("resolve", "f", "./d/one.txt", "--keep", "a")
    a.run("resolve", "f", a.root / "two", "--keep", "current")
    assert sorted(snapshot(a.root)) == ["d", "d/one.txt", "two"]
    assert (a.get("d/one.txt"), a.get("two")) == (b"from a", b"from b, later")

    a.run("restore", "f", "d/one.txt")
    assert a.get("d/one.txt") == b"from b, later"
    _, newest, *_ = (line.split() for line in a.run("history", "f", "d/").stdout.splitlines())
    assert newest[1:] == ["6", "B", "d/one.txt"]
    a.run("restore", "f", "d", "--at", newest[0])
    assert a.get("d/one.txt") == b"from a"


def test_a_version_is_kept_by_its_role_its_path_or_its_device(pair):
    a, b = pair
    for name in "1234":
        os.utime(a.put(name, b"a"), (1e9, 1e9))
        b.put(name, b"b")
    b.start(), a.start()
    a.run("sync")
    copies = {conflict["path"]: conflict["copy"] for conflict in a.json("conflicts")}
    for name, keep in {"1": "copy", "2": copies["2"], "3": "3", "4": "b"}.items():
        a.run("resolve", "f", name, "--keep", keep)
    assert {name: file[1] for name, file in wait_until_equal(a, b).items()} == {
        "1": b"a",
        "2": b"a",
        "3": b"b",
        "4": b"b",
    }
    assert "no conflict copy" in a.run("resolve", "f", "1", "--keep", "copy", code=1).stderr
    assert len(a.json("history", "f", "--limit", "2")) == 2
    for outside in ("../x", "/x", ".syncd/marker"):
        a.run("restore", "f", outside, code=2)


def test_held_deletions_are_rejected_and_then_approved(pair, launch):
    a, b = pair
    a.folder["delete_guard_files"] = 2
    for number in range(5):
        b.put(f"d/{number}", b"%d" % number)
    b.start(), launch(a)

    def delete_them():
        a.run("sync")
        assert len(snapshot(b.root)) == 6
        b.run("pause")  # So that they are announced together.
        shutil.rmtree(b.root / "d")
        b.run("resume")
        assert "syncd approve f" in a.run("sync", code=1).stderr

    delete_them()
    assert a.json("reject", "f") == {"files": 5}
    delete_them()
    assert a.run("approve", "f").stdout.startswith("Applied 5 deletions")
    assert not list(a.root.glob("d/*"))


def test_revert_and_reset(device, launch):
    a = device("a")
    a.folder["mode"] = "receive-only"
    a.put("extra", b"x")
    launch(a)
    assert a.json("revert", "f") == {"files": 1}
    assert snapshot(a.root) == {}

    a.put("kept", b"x")
    a.root.joinpath(".syncd/marker").unlink()
    assert "syncd reset" in a.run("sync", code=1).stderr
    assert a.json("reset", "f") == {"roots": [str(a.root)]}
    assert a.json("reset", "f", "--force") == {"roots": [str(a.root)]}
    wait_for(lambda: a.json("status", code=None)["folders"][0]["state"] == "ready")
    assert a.get("kept") == b"x"
