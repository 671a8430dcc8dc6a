import asyncio
import contextlib
import datetime
import socket
import ssl
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519

from syncd.net import certificate
from syncd.net.identity import Identity, IdentityError, parse_id, peer_id_of

KNOWN_ID = "FSJQW4HY-JQP5O2TL-YXWJTLRH-LN4NSW4T-ULQYZEY7-HWLTTYNP-5DBPYMTD"


@pytest.fixture(scope="module")
def devices(tmp_path_factory):
    return [Identity.load(tmp_path_factory.mktemp("state")) for _ in range(3)]


def shake(client_context, server_context):
    """Both ends after a handshake in memory, and the bytes it took."""
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    client, server = client_context.wrap_bio(down, up), server_context.wrap_bio(up, down, server_side=True)
    cost = 0
    for side, output in [(client, up), (server, down)] * 3:
        with contextlib.suppress(ssl.SSLWantReadError):
            side.do_handshake()
        cost += output.pending
    assert client.version() == server.version() == "TLSv1.3"
    return client, server, cost


@pytest.mark.parametrize(
    "text",
    [
        KNOWN_ID.lower(),
        KNOWN_ID.replace("-", ""),
        f" {KNOWN_ID.replace('-', ' ')}\r\n",
        KNOWN_ID.replace("-", "\u2013"),
        KNOWN_ID.replace("-", "\u00a0"),
        KNOWN_ID.replace("O", "0").replace("B", "8"),
    ],
)
def test_an_id_survives_pasting(text):
    assert parse_id(text) == KNOWN_ID


def test_every_wrong_or_swapped_letter_is_caught():
    letters = KNOWN_ID.replace("-", "")
    typos = {
        letters[:i] + c + letters[i + 1 :] for i in range(56) for c in "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
    }
    typos |= {letters[:i] + letters[i + 1] + letters[i] + letters[i + 2 :] for i in range(55)}
    for typo in typos - {letters}:
        with pytest.raises(ValueError, match="typo"):
            parse_id(typo)


@pytest.mark.parametrize(
    ("text", "cause"), [("", "not 0"), (KNOWN_ID[:-1], "not 55"), (KNOWN_ID + "@", '"@"')]
)
def test_a_malformed_id_names_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_id(text)


def test_the_key_is_made_once_and_kept_private(tmp_path):
    state = tmp_path / "a" / "state"
    first = Identity.load(state)
    assert (state.stat().st_mode & 0o777, first.key_file.stat().st_mode & 0o777) == (0o700, 0o600)
    first.key_file.chmod(0o644)
    assert Identity.load(state).id == first.id == parse_id(first.id)
    assert first.key_file.stat().st_mode & 0o777 == 0o600


def test_only_an_empty_directory_is_closed_to_others(tmp_path):
    for name in ("empty", "shared"):
        (tmp_path / name).mkdir()
        (tmp_path / name).chmod(0o755)
    (tmp_path / "shared" / "theirs").touch()
    modes = [
        Identity.load(tmp_path / name).key_file.parent.stat().st_mode & 0o777 for name in ("empty", "shared")
    ]
    assert modes == [0o700, 0o755]


def test_processes_that_start_together_agree_on_one_key(tmp_path):
    # Each makes its key, then waits, so that all reach the write believing that they are first.
    script = """
import pathlib, sys
from syncd.net import identity
key = identity._new_key()
identity._new_key = lambda: (print(flush=True), sys.stdin.read(), key)[-1]
print(identity.Identity.load(pathlib.Path(sys.argv[1])).id)
"""
    command = [sys.executable, "-c", script, tmp_path]
    racers = [
        subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) for _ in "ab"
    ]
    for racer in racers:
        racer.stdout.readline()
    assert {racer.communicate()[0].strip() for racer in racers} == {Identity.load(tmp_path).id}
    assert [path.name for path in tmp_path.iterdir()] == ["key.pem"]


def test_an_existing_key_loads_without_cryptography(devices):
    script = (
        "import sys, pathlib; from syncd.net.identity import Identity as I; I.load(pathlib.Path(sys.argv[1]))"
    )
    command = [sys.executable, "-c", f"{script}; print(*sys.modules)", devices[0].key_file.parent]
    assert b"cryptography" not in subprocess.check_output(command)


def flip(pem, at):
    return pem[:at] + (b"B" if pem[at] == ord("A") else b"A") + pem[at + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda pem: b"",
        lambda pem: bytes(len(pem)),
        lambda pem: pem[:-200],
        lambda pem: pem[pem.index(b"-----BEGIN CERT") :],
        lambda pem: flip(pem, 70),
        lambda pem: flip(pem, len(pem) - 60),
    ],
    ids=["empty", "zeroed", "cut", "no-key", "key-bit", "signature-bit"],
)
def test_a_damaged_key_is_refused_and_left_alone(tmp_path, damage):
    key_file = Identity.load(tmp_path).key_file
    key_file.write_bytes(damaged := damage(key_file.read_bytes()))
    with pytest.raises(IdentityError, match=r"key\.pem, is damaged"):
        Identity.load(tmp_path)
    assert key_file.read_bytes() == damaged


def test_a_state_dir_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "state").touch()
    with pytest.raises(IdentityError, match="set state_dir"):
        Identity.load(tmp_path / "state")


def test_paired_devices_learn_each_others_id_cheaply(devices):
    a, b, c = devices
    client, server, cost = shake(a.client_context(b.id), b.server_context([c.id, a.id]))
    assert (peer_id_of(client), peer_id_of(server)) == (b.id, a.id)
    assert cost < 1400
    server.write(b"x")
    assert client.read() == b"x"
    assert not (client.session and client.session.has_ticket)


@pytest.mark.parametrize("known", [0, 1])
def test_a_stranger_is_refused(devices, known):
    a, b, c = devices
    with pytest.raises(ssl.SSLCertVerificationError):
        shake(a.client_context(b.id), b.server_context([c.id][:known]))


def test_another_device_at_the_address_is_refused(devices):
    a, b, c = devices
    with pytest.raises(ssl.SSLCertVerificationError):
        shake(a.client_context(b.id), c.server_context([a.id]))


def trusting(protocol=ssl.PROTOCOL_TLS_CLIENT, key_file=None):
    context = ssl.SSLContext(protocol)
    context.check_hostname = False
    context.verify_mode = ssl.CERT_NONE
    if key_file:
        context.load_cert_chain(key_file)
    return context


def test_a_client_without_a_certificate_is_refused(devices):
    with pytest.raises(ssl.SSLError, match="DID_NOT_RETURN_A_CERTIFICATE"):
        shake(trusting(), devices[0].server_context([devices[1].id]))


def test_older_tls_is_refused(devices):
    a, b, _ = devices
    old = trusting(key_file=a.key_file)
    old.maximum_version = ssl.TLSVersion.TLSv1_2
    with pytest.raises(ssl.SSLError, match="UNSUPPORTED_PROTOCOL"):
        shake(old, b.server_context([a.id]))


def issue(signer, key, path):
    """A key file for `key`, whose certificate `signer` signed. It is made by another X.509 library."""
    pem = signer.key_file.read_bytes()
    own = x509.load_pem_x509_certificate(pem)
    issued = x509.CertificateBuilder(
        own.issuer,
        own.subject,
        key.public_key(),
        2,
        datetime.datetime(2000, 1, 1),
        datetime.datetime(2999, 1, 1),
    ).sign(serialization.load_pem_private_key(pem, None), None)
    encoding = serialization.Encoding.PEM
    private = key.private_bytes(encoding, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.write_bytes(private + issued.public_bytes(encoding))
    return path


def test_a_peer_may_write_its_own_certificate_differently(devices, tmp_path):
    a, b, _ = devices
    key_file = issue(a, serialization.load_pem_private_key(a.key_file.read_bytes(), None), tmp_path / "pem")
    assert peer_id_of(shake(trusting(key_file=key_file), b.server_context([a.id]))[1]) == a.id


@pytest.mark.parametrize(
    "make", [ed25519.Ed25519PrivateKey.generate, lambda: ec.generate_private_key(ec.SECP256R1())]
)
def test_a_peer_cannot_vouch_for_another_key(devices, tmp_path, make):
    a, b, _ = devices
    key_file = issue(a, make(), tmp_path / "pem")
    with pytest.raises(ssl.SSLCertVerificationError, match="another key"):
        shake(trusting(key_file=key_file), b.server_context([a.id]))
    with pytest.raises(ssl.SSLCertVerificationError, match="another key"):
        shake(b.client_context(a.id), trusting(ssl.PROTOCOL_TLS_SERVER, key_file))


def test_the_key_is_checked_on_blocking_sockets_too(devices, tmp_path):
    a, b, _ = devices
    server = trusting(
        ssl.PROTOCOL_TLS_SERVER, issue(a, ed25519.Ed25519PrivateKey.generate(), tmp_path / "pem")
    )
    left, right = socket.socketpair()
    with left, right, ThreadPoolExecutor(1) as pool:
        pool.submit(lambda: server.wrap_socket(right, server_side=True).close())
        with pytest.raises(ssl.SSLCertVerificationError, match="another key"):
            b.client_context(a.id).wrap_socket(left)


async def test_a_server_never_sees_a_vouched_for_key(devices, tmp_path):
    a, b, _ = devices
    served = []

    def serve(reader, writer):
        served.append(peer_id_of(writer.get_extra_info("ssl_object")))
        writer.write(b"hello")
        writer.close()

    async def dial(context):
        reader, writer = await asyncio.open_connection(*server.sockets[0].getsockname(), ssl=context)
        try:
            return await reader.read()
        except ConnectionResetError:
            return b""
        finally:
            writer.close()

    vouched = trusting(key_file=issue(a, ed25519.Ed25519PrivateKey.generate(), tmp_path / "pem"))
    async with await asyncio.start_server(serve, "127.0.0.1", 0, ssl=b.server_context([a.id])) as server:
        assert [await dial(vouched), await dial(a.client_context(b.id))] == [b"", b"hello"]
    assert served == [a.id]


def test_a_certificate_cut_anywhere_gives_no_key():
    key = bytes(range(32))
    leaf = certificate.leaf("issuer", key, lambda _: bytes(64))
    assert (
        certificate.public_key(leaf) == x509.load_der_x509_certificate(leaf).public_key().public_bytes_raw()
    )
    for length in range(len(leaf)):
        with pytest.raises(ValueError, match="certificate"):
            certificate.public_key(leaf[:length])
