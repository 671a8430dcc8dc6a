"""The tools that syncd is measured beside, each kept to loopback."""

import os
import signal
import socket
import subprocess
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

from bench.harness import Trial, run
from bench.link import Link
from bench.trees import are_equal
from tests.support.devices import free_port, wait_for

_SYNCTHING_OPTIONS = {
    "globalAnnounceEnabled": "false",
    "localAnnounceEnabled": "false",
    "relaysEnabled": "false",
    "natEnabled": "false",
    "stunKeepaliveStartS": "0",
    "crashReportingEnabled": "false",
    "urAccepted": "-1",
    "autoUpgradeIntervalH": "0",
    "startBrowser": "false",
    "setLowPriority": "false",
}


def version_of(program: str) -> str:
    words = run(program, "--version").split()
    return f"{program} {next(word for word in words if '.' in word).lstrip('v').partition('-')[0]}"


class RsyncPair:
    """`rsync -a --delete` to an rsync daemon, which does not encrypt."""

    def __init__(self, trial: Trial, *flags: str, round_trip: float | None = None) -> None:
        self._trial, self._home, self._flags = trial, trial.directory(), flags
        self.name = " ".join((version_of("rsync"), "-a", *flags))
        self.source, self.target = self._home / "source", self._home / "target"
        self.source.mkdir()
        self.target.mkdir()
        self._port = self._dialled = free_port()
        if round_trip is not None:
            self.link = Link(self._port, round_trip)
            trial.callback(self.link.close)
            self._dialled = self.link.port

    def serve(self) -> None:
        settings = {"path": self.target, "read only": "no", "use chroot": "no", "munge symlinks": "no"}
        if os.geteuid() == 0:
            settings |= {"uid": 0, "gid": 0}
        lines = ["reverse lookup = no", f"log file = {self._home}/log", "[f]"]
        config = self._home / "rsyncd.conf"
        config.write_text("\n".join(lines + [f"{key} = {value}" for key, value in settings.items()]) + "\n")
        where = ["--address=127.0.0.1", f"--port={self._port}", f"--config={config}"]
        _spawn(self._trial, ["rsync", "--daemon", "--no-detach", *where], self._home / "output")
        wait_for(lambda: _listens(self._port), "rsync to listen")

    def push(self) -> None:
        run(
            "rsync", "-a", "--delete", *self._flags, f"{self.source}/", f"rsync://127.0.0.1:{self._dialled}/f"
        )


class SyncthingPair:
    """With a watcher delay of one second, the shortest that version 1.19 takes."""

    def __init__(self, trial: Trial) -> None:
        self._trial, self._homes = trial, [trial.directory(), trial.directory()]
        self.name = version_of("syncthing")
        self.source, self.target = (home / "folder" for home in self._homes)
        self.source.mkdir()
        self.target.mkdir()

    def go_live(self) -> None:
        addresses = {}
        for home in self._homes:
            run("syncthing", "generate", f"--home={home}", "--no-default-folder", "--skip-port-probing")
            own_id = run("syncthing", "serve", f"--home={home}", "--device-id").strip()
            addresses[own_id] = f"tcp://127.0.0.1:{free_port()}"
        for home, listen in zip(self._homes, addresses.values(), strict=True):
            _configure_syncthing(home, listen, addresses)
            command = ["syncthing", "serve", f"--home={home}", "--no-browser", "--no-restart", "--no-upgrade"]
            _spawn(self._trial, command, home / "output")
            wait_for(lambda log=home / "output": "TCP listener" in log.read_text(), "Syncthing to listen")
        wait_for(lambda: are_equal(self.source, self.target), "Syncthing's first copy", seconds=600)


def rclone(options: dict[str, str], *arguments: str | Path) -> None:
    """The remote `store:` is the server that this `[storage.s3]` table names."""
    remote = {"type": "s3", "provider": "SeaweedFS", "env_auth": "false", **options}
    environment = {f"RCLONE_CONFIG_STORE_{key.upper()}": value for key, value in remote.items()}
    run("rclone", "--config=", *arguments, env={"PATH": os.environ["PATH"], **environment})


def _configure_syncthing(home: Path, listen: str, addresses: dict[str, str]) -> None:
    child = ElementTree.SubElement
    generated = ElementTree.parse(home / "config.xml").getroot()
    root = ElementTree.Element(generated.tag, generated.attrib)
    watching = {"fsWatcherEnabled": "true", "fsWatcherDelayS": "1", "rescanIntervalS": "3600"}
    folder = child(root, "folder", watching, id="f", path=str(home / "folder"))
    for device_id, address in addresses.items():
        child(folder, "device", id=device_id)
        child(child(root, "device", id=device_id), "address").text = address
    child(root, "gui", enabled="false")
    options = child(root, "options")
    for key, value in {**_SYNCTHING_OPTIONS, "listenAddress": listen}.items():
        child(options, key).text = value
    ElementTree.ElementTree(root).write(home / "config.xml")


def _spawn(trial: Trial, command: list[str], output: Path) -> None:
    """In a process group of its own, because both rsync and Syncthing fork."""
    with open(output, "wb") as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, process_group=0)

    @trial.callback
    def end() -> None:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _listens(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0
