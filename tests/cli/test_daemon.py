import json
import os
import re
import signal
import socket
import subprocess
import sys
import urllib.request

import pytest

from syncd import __version__
from syncd.node.lock import own_indexes
from tests.cli.helpers import begin, logged, syncd
from tests.support.devices import PATIENCE, free_port, wait_for, wait_until_equal


def test_a_good_reload_takes_effect_and_a_bad_one_keeps_the_old_config(device):
    a = device("a").start()
    assert re.match(rf"[-\d]+ [:\d]+ syncd {__version__} on a, .*:{a.port}, .*{a.id}\n", a.log)
    a.folder["mirrors"] = [str(mirror := a.home / "mirror")]
    a.write_config()
    a.process.send_signal(signal.SIGHUP)
    logged(a, "reloaded")

    a.folder["mirors"] = a.folder["mode"] = "wrong"
    a.write_config()
    a.process.send_signal(signal.SIGHUP)
    logged(a, "keeping the old config")
    assert 'did you mean "mirrors"' in a.run("reload", code=2).stderr
    assert all(re.match(r"\d{4}-", line) for line in a.log.splitlines())

    del a.folder["mirors"], a.folder["mode"]
    with socket.create_server(("127.0.0.1", 0)) as taken:
        a.settings["dashboard"] = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "cannot serve the dashboard" in a.run("reload", code=1).stderr
    a.put("x", b"x")
    assert "x" in wait_until_equal(a, mirror)

    a.settings["dashboard"] = f"127.0.0.1:{free_port()}"
    a.run("reload")
    page, _, token = a.run("dashboard").stdout.strip().partition("#token=")
    request = urllib.request.Request(f"{page}metrics", headers={"Authorization": f"Bearer {token}"})
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
        assert response.status == 200
    assert a.stop() == 0
    assert not (a.state / "control.sock").exists()
    assert "no daemon" in a.run("reload", code=1).stderr


def test_one_daemon_to_a_state_directory_however_long_its_path(device):
    a = device("a")
    state = a.home / ("deep" * 40)
    a.settings["state_dir"] = str(state)
    a.start()
    assert (state / "control.sock").stat().st_mode & 0o777 == 0o600
    assert "another daemon" in a.run("", code=2).stderr
    (twin := a.home / "twin.toml").write_text(a.config.read_text())
    assert "runs another config" in syncd("status", "--config", twin, code=2).stderr
    assert a.json("status", code=None)["running"]

    a.stop(signal.SIGKILL)
    assert (state / "control.sock").exists()
    assert not a.json("status")["running"]
    assert a.start().json("status", code=None)["running"]


def test_a_command_and_a_daemon_wait_for_whoever_has_the_indexes(device):
    a = device("a")
    with own_indexes(a.state):
        a.start(until="waiting for a command")
        assert a.stop() == 0
        command = begin(a, "status")
        assert "waiting for another syncd" in command.stderr.readline()
    assert command.communicate(timeout=PATIENCE)[0].startswith("In sync")


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can write into another user's state")
def test_root_leaves_no_files_in_the_state_of_a_stopped_service(device):
    a = device("a")
    for path in (a.state, *a.state.iterdir()):
        os.chown(path, 4321, -1)
    assert "sudo -u '#4321'" in a.run("sync", code=2).stderr
    assert (os.listdir(a.state), os.listdir(a.root)) == (["key.pem"], [])


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can edit another user's config")
@pytest.mark.parametrize("has_started", [True, False])
def test_root_leaves_a_new_folder_for_the_service_to_make(device, has_started):
    a = device("a")
    for path in (a.state, *a.state.iterdir()):
        os.chown(path, 4321, -1)
    if not has_started:
        (a.state / "key.pem").unlink()
    assert "daemon will make it" in a.run("folder add", a.home / "srv/new").stdout
    assert not (a.home / "srv").exists()


def test_a_command_through_a_daemon_imports_nothing_heavy(device):
    a = device("a").start()
    a.environment["PYTHONPROFILEIMPORTTIME"] = "1"
    for verb in ("status", "sync", "--help"):
        imported = set(re.findall(r"\| +([\w.]+)\n", a.run(verb, code=None).stderr))
        assert "argparse" in imported
        assert not imported & {"pydantic", "aiohttp", "rich", "asyncio", "ssl"}


def test_under_systemd_it_notifies_and_leaves_times_to_the_journal(device):
    a = device("a")
    (a.home / "log").touch()
    journal, name = (a.home / "log").stat(), f"syncd-test-{os.getpid()}-{a.port}"
    a.environment |= {"NOTIFY_SOCKET": f"@{name}", "JOURNAL_STREAM": f"{journal.st_dev}:{journal.st_ino}"}
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0{name}")
        manager.settimeout(PATIENCE)
        a.start()
        assert manager.recv(100) == b"READY=1"
        a.process.send_signal(signal.SIGHUP)
        assert manager.recv(100).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        assert manager.recv(100) == b"READY=1"
        assert a.stop() == 0
        assert manager.recv(100) == b"STOPPING=1"
    assert "\n<6>f: ready" in a.log


def test_json_logs_by_config_or_by_flag(device):
    a = device("a")
    a.settings["log_format"] = "json"
    a.start()
    a.config.write_text(a.config.read_text().replace('"json"', '"text"'))
    command = [sys.executable, "-m", "syncd", "--log-format", "json", "--config", a.config]
    refusal = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE).stderr
    assert json.loads(refusal)["level"] == "error"
    a.stop()
    events = [json.loads(line) for line in a.log.splitlines()]
    assert all(event.keys() == {"time", "level", "message"} for event in events)
    assert events[-1]["message"] == "stopped"


def test_on_change_gets_the_paths_and_no_shell_sees_them(pair, launch):
    a, b = pair
    heard = a.home / "heard"
    a.folder["on_change"] = ["tee", "-a", str(heard)]
    b.put("$(touch oops); x", b"x"), b.put("two\nlines", b"y")
    b.start(), launch(a)
    assert a.json("sync")["in_sync"]
    wait_for(lambda: sorted(heard.read_text().splitlines()) == ["$(touch oops); x", r"two\nlines"])
    assert not (a.root / "oops").exists()
