"""URLs, options, host keys and user keys."""

import socketserver
import subprocess
import sys
import threading
import traceback

import asyncssh
import pytest
from asyncssh.packet import Byte, SSHPacket, String, UInt32

from syncd.net.identity import Identity
from syncd.storage import EntryKind, Transient
from syncd_plugins.sftp import SftpStorage
from syncd_plugins.sftp.options import Address, parse_url


@pytest.mark.parametrize(
    ("url", "address", "location"),
    [
        ("sftp://me@Host/a/b/", Address("me", "host", 22, b"/a/b"), "sftp://me@host/a/b"),
        ("sftp://me@[::1]:2222/", Address("me", "::1", 2222, b"/"), "sftp://me@[::1]:2222"),
        (
            "sftp://me@corp@host/~/a b%20",
            Address("me@corp", "host", 22, b"./a b%20"),
            "sftp://me@corp@host/~/a b%20",
        ),
    ],
)
def test_urls(new_storage, url, address, location):
    assert (parse_url(url), new_storage(url).location) == (address, location)


@pytest.mark.parametrize(
    "url",
    [
        "sftp://me:hunter2@host/a",
        "sftp://me:hunter2/x@host/a",
        "sftp://host",
        "sftp://host:a/b",
        "sftp://host:99999/a",
    ],
)
def test_a_bad_url_is_explained_and_not_repeated(url):
    with pytest.raises(ValueError, match="sftp://") as caught:
        parse_url(url)
    assert "hunter2" not in str(caught.value)


def test_key_paths_count_from_the_config_file_or_home(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    options = SftpStorage.options_model.model_validate({"private_key": "key"}, context=tmp_path)
    assert (options.private_key, options.known_hosts) == (
        tmp_path / "key",
        tmp_path / "home/.ssh/known_hosts",
    )


def test_options_are_checked_without_the_library_and_its_absence_names_the_fix():
    script = """
import sys
sys.modules["asyncssh"] = None
from syncd_plugins.sftp import SftpStorage
SftpStorage("sftp://127.0.0.1/a", SftpStorage.options_model(), None)
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert 'pip install ".[sftp]"' in result.stderr.splitlines()[-1]


@pytest.mark.parametrize("known", ["another key", "nothing", "no file"])
def test_an_unknown_host_is_refused(new_storage, server, root, tmp_path, known):
    known_hosts = tmp_path / "known_hosts"
    other = asyncssh.generate_private_key("ssh-ed25519").export_public_key().decode()
    if known != "no file":
        known_hosts.write_text(f"[127.0.0.1]:{server.port} {other}" if known == "another key" else "")
    with pytest.raises(Transient, match=r"not trusted.*known_hosts"):
        new_storage(known_hosts=known_hosts).connect(create=True)
    assert not root.exists()


def test_a_wrong_or_absent_key_is_an_outage(new_storage, tmp_path):
    with pytest.raises(Transient, match="cannot read the private key"):
        new_storage(private_key=tmp_path / "key").connect(create=True)
    asyncssh.generate_private_key("ssh-ed25519").write_private_key(tmp_path / "key")
    with pytest.raises(Transient, match="refused the login"):
        new_storage(private_key=tmp_path / "key").connect(create=True)


def test_this_devices_own_key_is_no_ssh_key(new_storage, tmp_path):
    with pytest.raises(Transient, match=r"not an SSH private key|refused the login"):
        new_storage(private_key=Identity.load(tmp_path / "state").key_file).connect(create=True)


@pytest.mark.filterwarnings("ignore:Warning. bcrypt.kdf")
def test_a_passphrase_opens_the_key_and_is_never_shown(new_storage, server, tmp_path):
    key = asyncssh.read_private_key(server.options["private_key"])
    key.write_private_key(tmp_path / "key", passphrase="right", rounds=1)
    for wrong in (None, "hunter2"):
        with pytest.raises(Transient, match="passphrase") as caught:
            new_storage(private_key=tmp_path / "key", passphrase=wrong).connect(create=True)
        assert "hunter2" not in "".join(traceback.format_exception(caught.value.with_traceback(None)))
    storage = new_storage(private_key=tmp_path / "key", passphrase="right")
    storage.connect(create=True)
    assert storage.stat(b"").kind is EntryKind.DIRECTORY


def test_an_agent_logs_in(new_storage, server, tmp_path, monkeypatch):
    key = asyncssh.read_private_key(server.options["private_key"])
    list_keys, keys_answer, signature_answer = 11, 12, 14

    class Agent(socketserver.StreamRequestHandler):
        def handle(self):
            while length := self.rfile.read(4):
                request = SSHPacket(self.rfile.read(int.from_bytes(length)))
                if request.get_byte() == list_keys:
                    answer = Byte(keys_answer) + UInt32(1) + String(key.public_data) + String("test")
                else:
                    _, challenge = request.get_string(), request.get_string()
                    answer = Byte(signature_answer) + String(key.sign(challenge, b"ssh-ed25519"))
                self.wfile.write(String(answer))

    socket_path = str(server.directory / "agent")
    monkeypatch.setenv("SSH_AUTH_SOCK", socket_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    with socketserver.UnixStreamServer(socket_path, Agent) as agent:
        threading.Thread(target=agent.handle_request, daemon=True).start()
        storage = new_storage(private_key=None)
        storage.connect(create=True)
    assert storage.stat(b"").kind is EntryKind.DIRECTORY
