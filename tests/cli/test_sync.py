import os
import pty
import re
import select
import signal
import subprocess
import time
from contextlib import suppress

from tests.cli.helpers import begin, everything_under, in_ascii_locale, noise
from tests.support.devices import PATIENCE, snapshot, wait_for, wait_until_equal


def test_a_dry_run_lists_what_a_real_one_then_does(pair):
    a, b = pair
    a.put("up/x", noise(5000)), b.put("down", b"down")
    b.start()
    before = snapshot(b.root), everything_under(a.root)
    lines = a.run("sync", "--dry-run").stdout.splitlines()
    assert (snapshot(b.root), everything_under(a.root)) == before
    assert not list(a.state.glob("*.db"))
    assert sorted(lines[:-1]) == [
        "f: from b: created down (4 B)",
        "f: to b: created up/",
        "f: to b: created up/x (4.9 KiB)",
    ]
    assert lines[-1].startswith("Dry run: 2 files would change")

    report = a.json("sync", "f", "-v")
    assert sorted(change["path"] for change in report["changes"]) == ["down", "up", "up/x"]
    assert (report["files_changed"], report["methods"]) == (2, {"whole": 2})
    assert report["bytes_sent"] > 5000 > report["bytes_received"] > report["round_trips"] > 0
    assert snapshot(a.root) == snapshot(b.root)
    a.put("more", b"more")
    assert re.fullmatch(r"In sync: 1 file .* KiB on the wire for 4 B changed\n", a.run("sync").stdout)

    b.stop()
    done = a.run("sync", code=1)
    assert "unreachable" in done.stderr
    assert done.stdout.startswith("Not in sync")


def test_pause_holds_changes_back_until_resume(device, launch):
    a = device("a")
    a.folder["mirrors"] = [str(mirror := a.home / "mirror")]
    launch(a)
    a.run("pause")
    a.put("x", b"x")
    assert "syncd resume f" in a.run("sync", code=1).stderr
    assert a.run("status", code=1).stdout.startswith("Not in sync: f.")
    assert not (mirror / "x").exists()
    a.run("resume", "f")
    assert re.fullmatch(r"In sync: \d files? changed in [^;]+ \(\d B\)\n", a.run("sync").stdout)
    assert (mirror / "x").read_bytes() == b"x"
    status = wait_for(lambda: (done := a.run("status", code=None)).returncode == 0 and done)
    assert status.stdout.startswith("In sync: 1 folder, 1 file, 1 B.")
    assert "there is no folder g" in a.run("pause", "g", code=2).stderr


def test_a_daemon_lists_the_changes_of_a_pass(pair):
    a, b = pair
    os.link(b.put("x", b"old"), outside := b.home / "outside")
    b.start(), a.start()
    a.run("sync")
    report = a.json("sync", "--dry-run")
    assert (report["dry_run"], report["changes"]) == (True, [])
    outside.write_bytes(b"newer")  # No watcher sees a write to a hard link's other name, so `sync` finds it.
    assert a.run("sync", "-v").stdout.startswith("f: from b: updated x (5 B")
    assert a.get("x") == b"newer"


def test_names_are_escaped_in_any_locale_and_can_be_typed_back(device):
    a = device("a")
    a.folder["mirrors"] = [str(mirror := a.home / "mirror")]
    in_ascii_locale(a)
    name, shown = os.fsdecode(b"\x1b[2J\n\xc3\xa9\xff"), r"\x1b[2J\n\xc3\xa9\xff"
    a.put(name, b"x")
    assert f"created {shown} " in a.run("sync", "-v").stdout
    (a.root / name).unlink()
    assert a.json("sync", "-v")["changes"][0]["path"] == "\\x1b[2J\\né\\xff"
    a.run("restore", "f", shown, "--mirror", f"{mirror}/")
    assert a.get(name) == b"x"


def test_a_closed_pipe_does_not_stop_a_pass(device):
    a = device("a")
    a.folder["mirrors"] = [str(a.home / "mirror")]
    a.put("x", b"x")
    reading, writing = os.pipe()
    os.close(reading)
    command = begin(a, "sync", "-v", stdout=writing)
    os.close(writing)
    assert (command.communicate(timeout=PATIENCE)[1], command.returncode) == ("", 0)
    assert (a.home / "mirror/x").exists()


def _read_terminal(terminal, until):
    seen = b""
    with suppress(OSError):  # The command has gone.
        while not re.search(until, seen) and select.select([terminal], [], [], PATIENCE)[0]:
            seen += os.read(terminal, 65536)
    assert re.search(until, seen), seen


def test_progress_on_a_terminal_and_ctrl_c_in_the_middle(pair, launch):
    a, b = pair
    a.settings["bandwidth_limit"] = "100kB/s"
    a.environment |= {"TERM": "xterm", "COLUMNS": "100"}
    a.put("large", noise(8_000_000))
    b.start(), launch(a)
    terminal, screen = pty.openpty()
    command = begin(a, "sync", stdin=subprocess.DEVNULL, stdout=screen, stderr=screen)
    os.close(screen)
    try:
        _read_terminal(terminal, rb"f to b .*0/1 files.*/7\.6 MiB")
        command.send_signal(signal.SIGINT)
        _read_terminal(terminal, rb"(?s)\x1b\[\?25h.*syncd: interrupted")
        assert command.wait(PATIENCE) == 130
    finally:
        command.kill()
        os.close(terminal)
    assert not (b.root / "large").exists()

    del a.settings["bandwidth_limit"]
    if a.process:
        assert a.json("status", code=1)["transfers"][0]["path"] == "large"
        waiting = begin(a, "sync")  # The reload may cut it short, and it then asks again.
        a.run("reload")
        assert waiting.communicate(timeout=PATIENCE)[0].startswith("In sync")
    else:
        a.run("sync")
    wait_until_equal(a, b)


def test_the_bandwidth_limit_is_not_outrun(pair):
    a, b = pair
    a.settings["bandwidth_limit"] = "1MB/s"
    a.put("large", noise(2_000_000))
    b.start()
    started = time.monotonic()
    report = a.json("sync")
    assert time.monotonic() - started >= report["seconds"] >= 0.9 * report["bytes_sent"] / 1e6 >= 1.8
