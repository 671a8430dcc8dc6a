"""What a running daemon makes of the ways in which files really change."""

import itertools
import json
import os
import signal
import subprocess
import threading
from pathlib import Path

from syncd.model.paths import MAX_PATH
from syncd.text import show, unshow
from tests.control.support import Dashboard
from tests.field.daemons.helpers import (
    assert_pass_moves_nothing,
    one_pass,
    start_confined,
    start_in_sync,
    wait_for_log,
)
from tests.field.helpers import AWKWARD_NAMES, descend
from tests.support.devices import snapshot, wait_for, wait_until_equal


def by_rename_over(path, content):
    (temporary := path.with_name("text.tmp")).write_bytes(content)
    temporary.rename(path)


def by_unlink_and_rename(path, content):
    (temporary := path.with_name("text.tmp")).write_bytes(content)
    path.unlink()
    temporary.rename(path)


def by_moving_the_old_aside(path, content):
    backup = path.rename(path.with_name("text~"))
    path.write_bytes(content)
    backup.unlink()


def with_a_swap_file(path, content):
    (swap := path.with_name(".text.swp")).write_bytes(content)
    path.write_bytes(content)
    swap.unlink()


def test_however_an_editor_saves_the_last_version_arrives_and_nothing_echoes_back(pair):
    a, b = pair
    text = a.put("text", b"first")
    start_in_sync(a, b)
    for save in (by_rename_over, by_unlink_and_rename, by_moving_the_old_aside, with_a_swap_file):
        for number in range(5):
            save(text, last := f"{save.__name__} {number}".encode())
        saved = text.stat()
        assert wait_until_equal(a, b) == {"text": ("file", last, saved.st_mode & 0o777)}
    assert_pass_moves_nothing(a)
    assert text.stat().st_ctime_ns == saved.st_ctime_ns
    assert not (a.root / ".syncd/history").exists()


def test_a_file_that_is_rewritten_without_rest_is_never_mixed_and_holds_up_no_other(pair):
    a, b = pair
    size, done = 4 << 20, threading.Event()
    busy = a.put("busy", b"\1" * size)
    start_in_sync(a, b)

    def rewrite():
        with open(busy, "r+b", buffering=0) as file:
            for number in itertools.count():
                os.pwrite(file.fileno(), bytes([number % 255 + 1]) * size, 0)
                os.close(os.open(busy, os.O_WRONLY))  # As if each were a finished save.
                if done.wait(0.005):
                    return

    def arrived(name):
        content = b.get("busy")
        assert content == content[:1] * size
        return b.get(name)

    writer = threading.Thread(target=rewrite)
    writer.start()
    try:
        for name in map(str, range(10)):
            a.put(name, b"small")
            wait_for(lambda name=name: arrived(name))
    finally:
        done.set()
        writer.join()
    assert len(wait_until_equal(a, b)) == 11
    assert_pass_moves_nothing(a)


def test_nothing_is_missed_when_the_event_queue_overflows(pair):
    a, b = pair
    noisy = [a.put(name, b"noisy") for name in ("one", "two")]
    a.put("doomed", b"doomed")
    start_in_sync(a, b)
    a.process.send_signal(signal.SIGSTOP)
    try:
        os.waitpid(a.process.pid, os.WUNTRACED)
        for number in range(int(Path("/proc/sys/fs/inotify/max_queued_events").read_text()) + 1):
            os.utime(noisy[number % 2])
        a.put("unseen/file", b"unseen")
        (a.root / "doomed").unlink()
    finally:
        a.process.send_signal(signal.SIGCONT)
    assert wait_until_equal(a, b).keys() == {"one", "two", "unseen", "unseen/file"}
    a.put("unseen/later", b"watched by now")
    wait_until_equal(a, b)
    assert_pass_moves_nothing(a)


def test_a_daemon_that_runs_out_of_watches_warns_and_polls(pair):
    a, b = pair
    for number in range(10):
        a.put(f"{number}/file", b"first")
    b.start(until=None)
    impatient = "from syncd.storage import Storage; Storage.poll_seconds = 0.2"
    start_confined(a, "echo 3 > /proc/sys/user/max_inotify_watches", impatient)
    assert a.log.count("max_user_watches") == 1
    for content in (b"second", b"third"):  # The first may be found by the rescan that follows the warning.
        wait_until_equal(a, b)
        for number in range(10):
            a.put(f"{number}/file", content)
    assert wait_until_equal(a, b)["9/file"][1] == b"third"
    assert "polling" in a.json("status", code=None)["notices"][0]["message"]
    assert_pass_moves_nothing(a)


def test_a_tree_that_is_moved_in_is_synced_and_watched_until_it_is_moved_out(pair):
    a, b = pair
    (outside := a.home / "outside/inner").mkdir(parents=True)
    (outside / "file").write_bytes(b"first")
    start_in_sync(a, b)
    outside.parent.rename(a.root / "tree")
    assert wait_until_equal(a, b).keys() == {"tree", "tree/inner", "tree/inner/file"}
    a.put("tree/inner/file", b"second")
    assert wait_until_equal(a, b)["tree/inner/file"][1] == b"second"
    (a.root / "tree").rename(outside.parent)
    (outside / "file").write_bytes(b"not ours")
    assert wait_until_equal(a, b) == {}
    assert_pass_moves_nothing(a)


def test_a_rule_file_takes_effect_when_it_is_saved_and_when_it_is_removed(pair):
    a, b = pair
    a.put("old.log", b"old")
    start_in_sync(a, b)
    a.put(".syncdignore", b"*.log\n")
    wait_for(lambda: b.get(".syncdignore"))
    (a.root / "old.log").unlink()
    a.put("new.log", b"new")
    a.put("sentinel", b"last")
    wait_for(lambda: b.get("sentinel"))
    assert_pass_moves_nothing(a)
    assert snapshot(b.root).keys() == {".syncdignore", "old.log", "sentinel"}

    (a.root / ".syncdignore").unlink()
    wait_for(lambda: snapshot(a.root).keys() == snapshot(b.root).keys() == {"old.log", "new.log", "sentinel"})
    assert_pass_moves_nothing(a)


def test_a_daemon_watches_a_tree_nested_past_the_limit_and_names_what_it_refuses(device):
    a = device("a")
    near, far = "d/" * 1500, ["n" * 250] * ((MAX_PATH - 3000) // 251 + 1)
    os.close(descend(a.root, "d", 1500, make=True))
    os.close(descend(a.root / near, far[0], len(far) + 1, make=True))
    try:
        a.start()
        [problem] = a.json("status", code=1)["problems"]
        assert problem["path"] == near + "/".join(far)
        assert f"longer than {MAX_PATH} bytes" in problem["message"]
        assert one_pass(a).files_changed == 0
    finally:
        a.stop()
        subprocess.run(["rm", "-rf", a.root], check=True)


def test_awkward_names_round_trip_through_the_log_json_commands_and_dashboard(pair):
    a, b = pair
    names = sorted(map(os.fsencode, AWKWARD_NAMES.values()))
    for name in AWKWARD_NAMES.values():
        os.utime(a.put(name, b"by a"), (2000, 2000))
        os.utime(b.put(name, b"by b"), (1000, 1000))
    dashboard = Dashboard(b)
    start_in_sync(a, b)
    wait_for(lambda: len(wait_until_equal(a, b)) == 2 * len(names))
    assert_pass_moves_nothing(a)

    listed = b.json("conflicts")
    assert sorted(unshow(conflict["path"]) for conflict in listed) == names
    assert all(b.get(os.fsdecode(unshow(conflict["copy"]))) == b"by b" for conflict in listed)
    assert json.loads(dashboard.post("conflicts").text) == listed
    for name in names:
        wait_for_log(b, show(name))
    assert all(line.isprintable() for line in b.log.split("\n"))

    b.run("resolve", "f", show(AWKWARD_NAMES["not UTF-8"]), "--keep", "copy")
    dashboard.post("resolve", folder="f", path=show(AWKWARD_NAMES["control characters"]), keep="copy")
    for kind in ("not UTF-8", "control characters"):
        wait_for(lambda kind=kind: a.get(AWKWARD_NAMES[kind]) == b"by b")
    assert_pass_moves_nothing(a)
