"""syncd, driven from outside, with its memory and CPU time read from /proc."""

import json
import os
import re
import signal
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from bench.harness import CASE_SECONDS, Failed, Trial
from bench.link import Link
from tests.support.devices import SYNCD, Device, wait_for


class Syncd(Device):
    def __init__(self, trial: Trial, name: str) -> None:
        super().__init__(trial.directory() / name)
        trial.callback(self.stop, signal.SIGKILL)
        self.pass_peak_mb = 0.0
        """Of the latest `sync`."""
        self.pass_report: dict[str, Any] = {}
        """What the latest `sync --json` printed."""

    def launch(self) -> None:
        """Returns after the first scan, however large the folder."""
        self.start(until=None)
        wait_for(lambda: "f: ready" in self.log or self.process.poll() is not None, seconds=CASE_SECONDS)
        if self.process.poll() is not None:
            raise Failed(self.log)

    def sync(self) -> None:
        self.write_config()
        command = [SYNCD, "sync", "--json", "--config", self.config]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
            threading.Thread(target=self._follow_memory, args=(process,), daemon=True).start()
            try:
                report, log = process.communicate()
            finally:
                process.kill()
        if process.returncode:
            raise Failed(f"syncd sync exited with {process.returncode}\n{report}{log}")
        self.pass_report = json.loads(report)

    def wait_until_in_sync(self) -> None:
        while not self.json("status", code=None)["in_sync"]:
            time.sleep(0.5)

    def peak_mb(self) -> float:
        return _peak_mb(self.process.pid)

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def _follow_memory(self, process: subprocess.Popen[str]) -> None:
        # Not from getrusage, whose figure for a child starts at the size of its parent.
        with suppress(OSError):
            while process.returncode is None:
                self.pass_peak_mb = _peak_mb(process.pid) or self.pass_peak_mb
                time.sleep(0.02)


class SyncdPair:
    """The sender dials the receiver: directly, or through a `Link` if a round trip is given."""

    def __init__(self, trial: Trial, round_trip: float | None = None) -> None:
        self.sender, self.receiver = Syncd(trial, "sender"), Syncd(trial, "receiver")
        self.source, self.target = self.sender.root, self.receiver.root
        if round_trip is None:
            self.sender.dials(self.receiver)
        else:
            self.link = Link(self.receiver.port, round_trip)
            trial.callback(self.link.close)
            self.sender.dials(self.receiver, self.link.port)

    def serve(self) -> None:
        self.receiver.launch()

    def push(self) -> None:
        """One `syncd sync`, with its start-up, scan and TLS handshake."""
        self.sender.sync()

    def go_live(self) -> None:
        """Returns once both daemons run, connected and in sync."""
        if self.receiver.process is None:
            self.serve()
        self.sender.launch()
        self.sender.wait_until_in_sync()


def seconds_to_arrive(source: Path, target: Path, name: str, content: bytes) -> float:
    """From the start of a save until the other folder's file has that content."""
    began = time.perf_counter()
    (source / name).write_bytes(content)
    while time.perf_counter() < began + 120:
        with suppress(FileNotFoundError):
            if (target / name).read_bytes() == content:
                return time.perf_counter() - began
        time.sleep(0.001)
    raise Failed(f"a save of {name} did not arrive")


def _peak_mb(pid: int) -> float:
    found = re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text())
    return int(found[1]) * 1024 / 1e6 if found else 0
