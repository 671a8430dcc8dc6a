import select
import shlex
import socket
import subprocess
import sys
import threading
from contextlib import suppress
from unittest import mock

import pytest

from syncd.control import client
from syncd.control.messages import Sync
from syncd.node.reports import SyncReport
from tests.support import devices
from tests.support.devices import wait_for, wait_until_equal


def start_in_sync(a, b):
    b.start(until=None)
    a.start()
    wait_for_log(b, "f: ready")
    return wait_until_equal(a, b)


def wait_for_log(device, text):
    wait_for(lambda: text in device.log, f"{device.name} to log {text!r}")


def one_pass(device):
    """What `syncd sync` asks of a running daemon, without starting a process for it."""
    request = Sync(None, dry_run=False, lists_changes=False, shows_progress=False)
    return client.ask(device.config, device.state, request, SyncReport, lambda event: None)


def assert_pass_moves_nothing(dialler):
    """The first pass waits for whatever the daemons are still doing."""
    wait_for(lambda: one_pass(dialler).in_sync)
    report = one_pass(dialler)
    assert (report.in_sync, report.files_changed, report.methods) == (True, 0, {})


def start_confined(device, limit, prelude="pass"):
    """Start a daemon in namespaces of its own, where the shell command `limit` binds it and nothing else."""
    unshare = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-ec"]
    try:
        subprocess.run([*unshare, limit], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("this needs user namespaces")
    daemon = shlex.join([sys.executable, "-c", f"{prelude}\nfrom syncd.cli import main\nmain()"])
    launcher = device.home / "launcher"
    script = f'{limit}; exec {daemon} "$@"'
    launcher.write_text(f'#!/bin/sh\nexec {shlex.join([*unshare, script, "sh"])} "$@"\n')
    launcher.chmod(0o755)
    with mock.patch.object(devices, "SYNCD", str(launcher)):
        device.start()


class Relay:
    """Forwards connections to a port, and counts. At `stall_at` bytes it goes silent until `drop`."""

    def __init__(self, port, stall_at):
        self.carried, self.stalled = 0, threading.Event()
        self._target, self._stall_at = port, stall_at
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._released, self._closed = threading.Event(), False
        self._thread = threading.Thread(target=self._run)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closed = True
        self.drop()
        self._thread.join()

    def drop(self):
        """Break the connections that stalled, and carry all later ones."""
        self._released.set()

    def _run(self):
        partners = {}
        while not self._closed:
            for end in select.select([self._listener, *partners], [], [], 0.05)[0]:
                if end is self._listener:
                    self._accept(partners)
                elif end in partners and not self._forward(end, partners[end]):
                    for one in (end, partners[end]):
                        del partners[one]
                        one.close()
            if self.carried >= self._stall_at and not self.stalled.is_set():
                self.stalled.set()
                self._released.wait()
                while partners:
                    partners.popitem()[0].close()
        for end in (self._listener, *partners):
            end.close()

    def _accept(self, partners):
        near = self._listener.accept()[0]
        try:
            far = socket.create_connection(("127.0.0.1", self._target))
        except OSError:
            near.close()
            return
        partners[near], partners[far] = far, near
        for end in (near, far):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def _forward(self, source, sink):
        with suppress(OSError):
            sink.sendall(data := source.recv(1 << 16))
            self.carried += len(data)
            return bool(data)
        return False
