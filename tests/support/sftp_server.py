"""A real SFTP server on loopback: OpenSSH's where it is installed, asyncssh's otherwise.

Each connection is handed to a process of its own, as inetd does it, so `kill` knows all that it must end.
"""

import asyncio
import atexit
import contextlib
import functools
import os
import pwd
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

import asyncssh

SSHD = shutil.which("sshd", path=f"{os.environ.get('PATH', '')}:/usr/sbin")


class SftpServer:
    """It keeps its port, keys and files through `kill` and `start`, until `close`.

    `unprivileged` makes root log in as `nobody`, so that permissions count. `refuse` names requests that
    OpenSSH is to turn down, as in `sftp-server -P`.
    """

    def __init__(self, *, openssh=SSHD is not None, unprivileged=False, refuse=()):
        self.directory = Path(tempfile.mkdtemp(prefix="sftp-")).resolve()
        self.directory.chmod(0o755)
        self._account = pwd.getpwuid(os.geteuid())
        if unprivileged and os.geteuid() == 0:
            self._account = pwd.getpwnam("nobody")
        self._lock = threading.Lock()
        self._up = False
        self._sessions = []
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        self._make_keys()
        self.refused = refuse if openssh else ()
        self._command = self._sshd(refuse) if openssh else self._asyncssh()
        self.options = {
            "known_hosts": str(self.directory / "known_hosts"),
            "private_key": str(self.directory / "client_key"),
        }
        """The `[storage.sftp]` table that reaches it."""
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.close()

    def new_root(self):
        """A path that the user may create, and that is not there yet."""
        parent = Path(tempfile.mkdtemp(dir=self.directory))
        os.chown(parent, self._account.pw_uid, -1)
        return parent / "root"

    def url(self, path):
        return f"sftp://{self._account.pw_name}@127.0.0.1:{self.port}{path}"

    def start(self):
        self._up = True

    def kill(self):
        """Cut every connection, and hang up on new ones."""
        with self._lock:
            self._up = False
            for process, connection in self._sessions:
                with connection, contextlib.suppress(OSError):
                    connection.shutdown(socket.SHUT_RDWR)
                process.kill()
                process.wait()
            self._sessions.clear()

    def restart(self):
        self.kill()
        self.start()

    def close(self):
        self.kill()
        with self._listener, contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)  # wakes the thread that waits in `accept`
        shutil.rmtree(self.directory, ignore_errors=True)

    def _accept(self):
        while True:
            try:
                connection, _ = self._listener.accept()
            except OSError:
                return
            with self._lock:
                if not self._up:
                    connection.close()
                    continue
                connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                with open(self.directory / "log", "ab") as log:
                    process = subprocess.Popen(self._command, stdin=connection, stdout=connection, stderr=log)
                self._sessions.append((process, connection))

    def _make_keys(self):
        for name in ("host_key", "client_key"):
            key = asyncssh.generate_private_key("ssh-ed25519")
            key.write_private_key(self.directory / name)
            (self.directory / name).chmod(0o600)
            key.write_public_key(self.directory / f"{name}.pub")
            (self.directory / f"{name}.pub").chmod(0o644)
        host_key = (self.directory / "host_key.pub").read_text()
        (self.directory / "known_hosts").write_text(f"[127.0.0.1]:{self.port} {host_key}")

    def _sshd(self, refuse):
        if os.geteuid() == 0:
            # Its privilege separation needs this, and only the system's service would make it.
            Path("/run/sshd").mkdir(mode=0o755, exist_ok=True)
        sftp = "internal-sftp" + (f" -P {','.join(refuse)}" if refuse else "")
        settings = {
            "HostKey": self.directory / "host_key",
            "AuthorizedKeysFile": self.directory / "client_key.pub",
            "AllowUsers": self._account.pw_name,
            "AuthenticationMethods": "publickey",
            "StrictModes": "no",
            "UsePAM": "no",
            "DisableForwarding": "yes",
            "Subsystem": f"sftp {sftp}",
            "ForceCommand": sftp,
        }
        config = self.directory / "sshd_config"
        config.write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
        return [SSHD, "-i", "-e", "-f", config]

    def _asyncssh(self):
        return [sys.executable, "-I", __file__, self.directory, str(self._account.pw_uid)]


@functools.cache
def shared_sftp_server():
    """This process's server, started on first use. Keep to a `new_root`, and leave it running."""
    server = SftpServer()
    atexit.register(server.close)
    server.start()
    return server


async def _serve_standard_input(directory, user_id):
    connection = await asyncssh.run_server(
        socket.socket(fileno=0),
        server_host_keys=[directory / "host_key"],
        authorized_client_keys=str(directory / "client_key.pub"),
        sftp_factory=True,
        gss_host=None,
        config=None,
    )
    os.setuid(user_id)
    await connection.wait_closed()


if __name__ == "__main__":
    asyncio.run(_serve_standard_input(Path(sys.argv[1]), int(sys.argv[2])))
