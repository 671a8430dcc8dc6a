import errno
import os
import queue
import signal
import subprocess
import sys
import threading
from contextlib import closing
from pathlib import Path

import pytest
from watchdog.observers.inotify_c import InotifyFD

from syncd.storage import Hint
from syncd.storage.conformance.helpers import KEEP, put, staged
from syncd_plugins.local import watching
from syncd_plugins.local.observer import ObserverWatcher
from tests.plugins.local.helpers import failing, open_descriptors, unconnected


class Listener:
    def __init__(self):
        self.reports = queue.SimpleQueue()
        self.reasons = []
        self.running = threading.Event()
        self.running.set()

    def changed(self, path, hint):
        self.reports.put((path, hint))
        self.running.wait()

    def degraded(self, reason):
        self.reasons.append(reason)

    def until(self, path, hint):
        """The reports that came before that one."""
        return list(iter(lambda: self.reports.get(timeout=30), (path, hint)))

    def settle(self, root):
        """Everything reported so far: events arrive in order."""
        (root / "sentinel").symlink_to("x")
        (root / "sentinel").unlink()
        return [report for report in self.until(b"sentinel", Hint.GONE) if report[0] != b"sentinel"]

    def assert_watches(self, root, directory):
        self.settle(root)
        (root / directory / "probe").write_bytes(b"x")
        assert (f"{directory}/probe".encode(), Hint.DONE) in self.settle(root)


@pytest.fixture
def listener(storage, root):
    (root / "d/inner").mkdir(parents=True)
    listener = Listener()
    storage.watch(listener)
    yield listener
    listener.running.set()


def test_a_save_is_writing_until_it_is_closed(listener, root):
    with open(root / "d/file", "wb", buffering=0) as file:
        file.write(b"x")
        assert set(listener.settle(root)) == {(b"d/file", Hint.WRITING)}
    assert listener.settle(root) == [(b"d/file", Hint.DONE)]
    (root / "d/file").read_bytes()
    assert listener.settle(root) == []


def test_links_are_done_at_once(listener, root, tmp_path):
    (tmp_path / "file").touch()
    (root / "soft").symlink_to("anywhere")
    os.link(tmp_path / "file", root / "hard")
    assert listener.settle(root) == [(b"soft", Hint.DONE), (b"hard", Hint.DONE)]


def test_our_own_changes_show_only_under_their_real_names(listener, storage, root):
    entry = storage.publish(staged(storage, b"new"), b"file", put(storage, b"file").stamp, KEEP)
    assert set(listener.settle(root)) == {(b"file", Hint.DONE)}
    storage.move(b"file", KEEP + b"2", entry.stamp)
    assert listener.settle(root) == [(b"file", Hint.GONE)]


def test_a_tree_that_moves_out_goes_silent_and_is_watched_when_it_returns(listener, root, tmp_path):
    (root / "d").rename(tmp_path / "outside")
    assert listener.settle(root) == [(b"d", Hint.GONE)]
    (tmp_path / "outside/inner/file").touch()
    assert listener.settle(root) == []
    (tmp_path / "outside").rename(root / "back")
    assert listener.settle(root) == [(b"back", Hint.TREE)]
    listener.assert_watches(root, "back/inner")


@pytest.mark.parametrize(
    ("steps", "expected"),
    [
        ("mkdir n; mv d n/d", ["n/d/inner"]),
        ("mv d ../out; mv ../out d", ["d/inner"]),
        ("mv d e; mkdir -p d/inner", ["d/inner", "e/inner"]),
        ("mkdir e; mv d t; mv e d; mv t e", ["d", "e/inner"]),
        ("mv d/inner top; mv d top/d", ["top", "top/d"]),
        ("rm -r d; mkdir -p d/inner/deep", ["d/inner/deep"]),
    ],
)
def test_directories_shuffled_faster_than_events_are_read_stay_watched(listener, root, steps, expected):
    listener.running.clear()
    (root / "stall").symlink_to("x")
    listener.until(b"stall", Hint.DONE)
    subprocess.run(["sh", "-ec", steps], cwd=root, check=True)
    listener.running.set()
    for directory in expected:
        listener.assert_watches(root, directory)
    assert listener.reasons == []


def test_a_link_to_a_directory_is_not_watched_through(listener, root, tmp_path):
    (tmp_path / "outside").mkdir()
    (root / "link").symlink_to(tmp_path / "outside")
    listener.settle(root)
    (tmp_path / "outside/file").touch()
    assert listener.settle(root) == []


def test_a_new_root_is_watched_after_connecting_again(listener, storage, root):
    root.rename(root.with_name("away"))
    listener.until(b"", Hint.TREE)
    (root / "new").mkdir(parents=True)
    storage.connect()
    listener.assert_watches(root, "new")


def test_a_directory_is_watched_once_it_can_be_read(unprivileged):
    root = unprivileged / "root"
    (root / "secret/inner").mkdir(parents=True)
    (root / "secret").chmod(0)
    listener = Listener()
    with closing(unconnected(unprivileged)) as storage:
        storage.connect()
        storage.watch(listener)
        (root / "secret").chmod(0o755)
        listener.until(b"secret", Hint.TREE)
        listener.assert_watches(root, "secret/inner")


@pytest.mark.parametrize("at_start", [True, False])
def test_running_out_of_watches_is_said_once(listener, storage, root, monkeypatch, at_start):
    monkeypatch.setattr(InotifyFD, "add_callback", failing(errno.ENOSPC))
    if at_start:
        storage.watch(listener)
    else:
        (root / "a").mkdir()
        (root / "b").mkdir()
        assert listener.settle(root) == [(b"a", Hint.TREE), (b"b", Hint.TREE)]
    (reason,) = listener.reasons
    assert "fs.inotify.max_user_watches" in reason


def test_a_network_file_system_is_polled(listener, storage, monkeypatch):
    assert watching.file_system_type(os.stat("/proc").st_dev) == "proc"
    monkeypatch.setattr(watching, "file_system_type", lambda _: "nfs4")
    storage.watch(listener)
    assert listener.reasons == ["nfs4 does not report changes that other machines make"]


def test_watching_leaves_no_thread_or_descriptor_behind(storage):
    before = open_descriptors(), threading.active_count()
    for _ in range(20):
        storage.watch(Listener())
    storage.close()
    assert open_descriptors() <= before[0]
    assert threading.active_count() <= before[1]


REPORTER = """
import pathlib, sys
from syncd.storage.registry import open_storage
class Listener:
    def changed(self, path, hint):
        if path not in (b"a", b"b"):
            print(path.decode(), hint.name, flush=True)
storage = open_storage(sys.argv[1], None, pathlib.Path(sys.argv[1]))
storage.connect()
storage.watch(Listener())
print("ready", flush=True)
sys.stdin.read()
"""


def test_a_real_overflow_asks_for_a_rescan_and_watches_what_it_missed(root):
    limit = int(Path("/proc/sys/fs/inotify/max_queued_events").read_text())
    files = [os.open(root / name, os.O_CREAT) for name in "ab"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", REPORTER, root], text=True, **pipes) as process:
        assert process.stdout.readline() == "ready\n"
        process.send_signal(signal.SIGSTOP)
        try:
            os.waitpid(process.pid, os.WUNTRACED)
            for index in range(limit + 1):
                os.utime(files[index % 2])
            (root / "unseen").mkdir()
        finally:
            process.send_signal(signal.SIGCONT)
        assert process.stdout.readline() == " TREE\n"
        (root / "unseen/link").symlink_to("x")
        assert process.stdout.readline() == "unseen/link DONE\n"
    for file in files:
        os.close(file)


def test_the_observer_for_other_systems_gives_the_same_hints(root):
    (root / ".syncd").mkdir()
    listener = Listener()
    watcher = ObserverWatcher(str(root), listener)
    try:
        (root / ".syncd/draft").write_bytes(b"x")
        (root / ".syncd/draft").rename(root / "file")
        assert listener.until(b"file", Hint.DONE) == []
        (root / "directory").mkdir()
        listener.until(b"directory", Hint.TREE)
        (root / "file").unlink()
        listener.until(b"file", Hint.GONE)
    finally:
        watcher.stop()
