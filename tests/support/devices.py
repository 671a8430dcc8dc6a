"""Real daemons on loopback, driven from outside as a user would drive them."""

import json
import os
import signal
import socket
import stat
import subprocess
import sys
import time
from pathlib import Path

import tomlkit

from syncd.net.identity import Identity

SYNCD = str(Path(sys.executable).with_name("syncd"))
PATIENCE = 60

_reserved = []


def free_port():
    """A port that stays ours: bound but not listening, it is refused to others and open to a daemon."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    _reserved.append(holder)
    del _reserved[:-200]
    return holder.getsockname()[1]


def wait_for(condition, what=None, seconds=PATIENCE):
    """The first true value of `condition`. A file that is not there yet counts as false."""
    deadline, pause = time.monotonic() + seconds, 0.01
    while True:
        try:
            if value := condition():
                return value
        except (FileNotFoundError, NotADirectoryError):
            pass
        assert time.monotonic() < deadline, f"gave up waiting for {what or condition}"
        time.sleep(pause)
        pause = min(pause * 1.3, 0.2)


def snapshot(root):
    """What a user sees under `root`: for each path, its kind, its content or target, and its mode."""
    seen, pending = {}, [""]
    while pending:
        directory = pending.pop()
        for name in os.listdir(os.path.join(root, directory)):
            path = os.path.join(directory, name)
            full = Path(root, path)
            mode = full.lstat().st_mode
            if stat.S_ISLNK(mode):
                seen[path] = ("link", os.readlink(full))
            elif stat.S_ISREG(mode):
                seen[path] = ("file", full.read_bytes(), stat.S_IMODE(mode))
            elif stat.S_ISDIR(mode) and path != ".syncd":
                seen[path] = ("directory", stat.S_IMODE(mode))
                pending.append(path)
    return seen


def wait_until_equal(*roots):
    """Of devices or directories. Returns the snapshot that they share."""
    roots = [root.root if isinstance(root, Device) else root for root in roots]

    def shared():
        first, *others = map(snapshot, roots)
        return [first] if all(first == other for other in others) else None

    return wait_for(shared, "the folders to be equal")[0]


class Device:
    """One config with one folder, `f`. Change `settings`, `peers` or `folder` before starting it."""

    def __init__(self, home):
        self.home, self.name = home, home.name
        self.root, self.state, self.config = home / "folder", home / "state", home / "syncd.toml"
        self.root.mkdir(parents=True)
        self.id, self.port = Identity.load(self.state).id, free_port()
        self.settings = {"name": self.name, "state_dir": str(self.state), "listen": f"127.0.0.1:{self.port}"}
        self.peers = []
        self.folder = {"name": "f", "path": str(self.root), "peers": []}
        self.environment = dict(os.environ)
        self.process = None
        self._written = None

    def dials(self, other, port=None):
        """Pair the two, and share the folder."""
        self.peers.append({"name": other.name, "id": other.id, "address": f"127.0.0.1:{port or other.port}"})
        self.folder["peers"].append(other.name)
        other.peers.append({"name": self.name, "id": self.id})
        other.folder["peers"].append(self.name)

    def write_config(self):
        """Only when the attributes have changed, so that what commands wrote to the file stays."""
        text = tomlkit.dumps({**self.settings, **({"peers": self.peers} if self.peers else {})})
        text += tomlkit.dumps({"folders": [self.folder]})
        if text != self._written:
            self.config.write_text(text)
            self._written = text

    def put(self, path, content):
        target = self.root / path
        target.parent.mkdir(parents=True, exist_ok=True)
        target.write_bytes(content)
        return target

    def get(self, path):
        return (self.root / path).read_bytes()

    @property
    def log(self):
        return (self.home / "log").read_text()

    def start(self, until="f: ready"):
        """Returns once the log has gained `until`."""
        self.write_config()
        with open(self.home / "log", "ab") as log:
            start = log.tell()
            command = [SYNCD, "--config", self.config]
            self.process = subprocess.Popen(command, stdout=log, stderr=log, env=self.environment)

        def said():
            alive, text = self.process.poll() is None, (self.home / "log").read_bytes()[start:].decode()
            assert alive or until in text, text
            return until in text

        if until:
            wait_for(said, f"{self.name} to log {until!r}")
        return self

    def stop(self, number=signal.SIGTERM):
        """Returns the exit code."""
        process, self.process = self.process, None
        if process is None:
            return None
        process.send_signal(number)
        try:
            return process.wait(PATIENCE)
        finally:
            process.kill()

    def run(self, verb, *arguments, code=0):
        """A command, which must exit with `code`, unless that is None."""
        self.write_config()
        command = [SYNCD, *verb.split(), "--config", self.config, *arguments]
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=3 * PATIENCE, env=self.environment
        )
        assert "Traceback" not in done.stderr, done.stderr
        assert code in (None, done.returncode), f"exit {done.returncode}\n{done.stdout}\n{done.stderr}"
        return done

    def json(self, verb, *arguments, code=0):
        return json.loads(self.run(verb, "--json", *arguments, code=code).stdout)
