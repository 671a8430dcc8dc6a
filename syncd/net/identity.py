"""Who a device is: an Ed25519 key, its ID, and TLS contexts that accept only the keys they were given.

An ID is the public key and three bytes of its SHA-256, in base 32, in seven groups of eight.
"""

import base64
import contextlib
import hashlib
import os
import re
import ssl
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

from syncd.errors import SyncdError
from syncd.net import certificate
from syncd.net.traffic import Traffic
from syncd.text import show

if TYPE_CHECKING:
    from _typeshed import ReadableBuffer

T = TypeVar("T")

KEY_FILE = "key.pem"
"""The private key and its certificate, in one file so that they appear together or not at all."""

_ID_LENGTH = 56
_RECORD_BYTES = 16 << 10
_SEPARATORS = "[\\s\\-\u00ad\u200b\u2010-\u2015\u2212\ufeff]"  # with what mail and chat programs put in
_LOOKALIKES = str.maketrans("018", "OIB")  # base 32 has none of these digits
_COPY_AGAIN = "copy it again from `syncd id` on that device"


class IdentityError(SyncdError):
    """This device's key cannot be made or used."""


def parse_id(text: str) -> str:
    """The canonical form of an ID as someone pasted or typed it. Raises ValueError, naming the cause."""
    return _id_of(_key_of(text))


def peer_id_of(ssl_object: ssl.SSLObject | ssl.SSLSocket) -> str:
    """The ID of the key that the other side proved it holds. Raises ValueError if there is none."""
    leaf = ssl_object.getpeercert(binary_form=True)
    if not leaf:
        raise ValueError("the other side showed no certificate")
    return _id_of(certificate.public_key(leaf))


def _id_of(key: bytes) -> str:
    letters = base64.b32encode(key + _checksum(key)).decode()
    return "-".join(letters[start : start + 8] for start in range(0, _ID_LENGTH, 8))


def _key_of(text: str) -> bytes:
    letters = re.sub(_SEPARATORS, "", text).upper().translate(_LOOKALIKES)
    if stray := re.search("[^A-Z2-7]", letters):
        raise ValueError(f'an ID has no "{show(stray[0])}" in it; {_COPY_AGAIN}')
    if len(letters) != _ID_LENGTH:
        raise ValueError(f"an ID has {_ID_LENGTH} letters and digits, not {len(letters)}; {_COPY_AGAIN}")
    decoded = base64.b32decode(letters)
    key, checksum = decoded[:32], decoded[32:]
    if checksum != _checksum(key):
        raise ValueError(f"the ID has a typo, as its checksum does not match; {_COPY_AGAIN}")
    return key


def _checksum(key: bytes) -> bytes:
    return hashlib.sha256(key).digest()[:3]


def _issuer_of(key: bytes) -> str:
    return f"ca-{_id_of(key).replace('-', '')}"


class _PinnedContext(ssl.SSLContext):
    """Fails a handshake unless the other side's own key is listed.

    The anchors alone would also let in any key for which a listed device had signed a certificate.
    """

    peer_ids: frozenset[str]
    traffic_of: Callable[[str], Traffic] | None

    def wrap_bio(
        self, incoming: ssl.MemoryBIO, outgoing: ssl.MemoryBIO, *args: Any, **kwargs: Any
    ) -> ssl.SSLObject:
        connection = super().wrap_bio(incoming, outgoing, *args, **kwargs)
        assert isinstance(connection, _PinnedObject)
        connection.incoming, connection.outgoing, connection.traffic = incoming, outgoing, Traffic()
        return connection


def _check_pin(connection: ssl.SSLObject | ssl.SSLSocket) -> None:
    assert isinstance(connection.context, _PinnedContext)
    with contextlib.suppress(ValueError):
        if peer_id_of(connection) in connection.context.peer_ids:
            return
    raise ssl.SSLCertVerificationError(
        ssl.SSL_ERROR_SSL, "the certificate is for another key than its issuer's"
    )


class _PinnedObject(ssl.SSLObject):
    """Also the one place that sees encrypted bytes, and so can count what is on the wire."""

    incoming: ssl.MemoryBIO
    outgoing: ssl.MemoryBIO
    traffic: Traffic

    def do_handshake(self) -> None:
        self._counted(super().do_handshake)
        _check_pin(self)
        assert isinstance(self.context, _PinnedContext)
        if self.context.traffic_of:
            handshake, self.traffic = self.traffic, self.context.traffic_of(peer_id_of(self))
            self.traffic.sent += handshake.sent
            self.traffic.received += handshake.received

    def read(self, len: int = 1024, buffer: Any = None) -> bytes:
        if buffer is None:
            return self._counted(self._read_records, len)
        return self._counted(super().read, len, buffer)

    def write(self, data: "ReadableBuffer") -> int:
        return self._counted(super().write, data)

    def _read_records(self, most: int) -> bytes:
        """Many at a time, where asyncio would pay for a call and a buffer of `most` bytes for each."""
        size = min(most, _RECORD_BYTES)
        read = partial(super().read, size)
        records = [read()]
        if records[0] and self.incoming.pending:
            with contextlib.suppress(ssl.SSLWantReadError):
                records.extend(islice(iter(read, b""), most // size - 1))
        return b"".join(records)

    def _counted(self, operation: Callable[..., T], *arguments: object) -> T:
        unread, unsent = self.incoming.pending, self.outgoing.pending
        try:
            return operation(*arguments)
        finally:
            self.traffic.received += unread - self.incoming.pending
            self.traffic.sent += self.outgoing.pending - unsent


class _PinnedSocket(ssl.SSLSocket):
    def do_handshake(self, block: bool = False) -> None:
        super().do_handshake(block)
        _check_pin(self)


@dataclass(frozen=True)
class Identity:
    id: str
    key_file: Path
    traffic_of: Callable[[str], Traffic] | None = None
    """Where each peer's bytes are counted, by its ID."""

    @classmethod
    def load(cls, state_dir: Path) -> Self:
        """This device's identity, made on first use. A damaged key is refused, never replaced."""
        key_file = state_dir / KEY_FILE
        try:
            if not os.path.lexists(key_file):
                _make_private_directory(state_dir)
                _write_once(key_file, _new_key())
            pem = key_file.read_bytes()
            if key_file.stat().st_mode & 0o077:  # as a restore from a backup may leave it
                key_file.chmod(0o600)
        except OSError as error:
            raise IdentityError(
                f"cannot keep this device's key at {show(bytes(key_file))}: {error.strerror}; "
                "set state_dir to a directory of your own"
            ) from None
        try:
            _, _, block = pem.partition(b"-----BEGIN CERTIFICATE-----")
            leaf = base64.b64decode(block.partition(b"-----")[0])
            identity = cls(_id_of(certificate.public_key(leaf)), key_file)
            identity._greet_itself()
        except (ValueError, ssl.SSLError):
            raise _damaged(key_file) from None
        return identity

    def server_context(self, peer_ids: Iterable[str]) -> ssl.SSLContext:
        """Accepts those peers and nobody else. Make a new one when they change."""
        context = self._context(ssl.PROTOCOL_TLS_SERVER, peer_ids)
        context.num_tickets = 0
        return context

    def client_context(self, peer_id: str) -> ssl.SSLContext:
        """Accepts that peer at any address. Another key raises `ssl.SSLCertVerificationError`."""
        return self._context(ssl.PROTOCOL_TLS_CLIENT, [peer_id])

    def _context(self, protocol: int, peer_ids: Iterable[str]) -> ssl.SSLContext:
        keys = set(map(_key_of, peer_ids))
        context = _PinnedContext(protocol)
        context.peer_ids = frozenset(map(_id_of, keys))
        context.traffic_of = self.traffic_of
        context.sslobject_class = _PinnedObject
        context.sslsocket_class = _PinnedSocket
        context.check_hostname = False
        context.verify_mode = ssl.CERT_REQUIRED
        context.minimum_version = ssl.TLSVersion.TLSv1_3
        context.options = (context.options | ssl.OP_NO_TICKET) & ~ssl.OP_ENABLE_MIDDLEBOX_COMPAT
        with contextlib.suppress(ssl.SSLError):  # OpenSSL 1.1 cannot name it here, but prefers it anyway
            context.set_ecdh_curve("X25519")
        if choose_ciphers := getattr(context, "set_ciphersuites", None):  # before Python 3.15: AES-256-GCM
            choose_ciphers("TLS_AES_128_GCM_SHA256:TLS_AES_256_GCM_SHA384:TLS_CHACHA20_POLY1305_SHA256")
        try:
            context.load_cert_chain(self.key_file, password=lambda: b"")  # never prompt
        except OSError:
            raise _damaged(self.key_file) from None
        for key in keys:
            context.load_verify_locations(cadata=certificate.anchor(_issuer_of(key), key))
        return context

    def _greet_itself(self) -> None:
        """Find a damaged certificate now, and not as every peer's refusal."""
        up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
        client = self.client_context(self.id).wrap_bio(down, up)
        server = self.server_context([]).wrap_bio(up, down, server_side=True)
        for side in (client, server):
            with contextlib.suppress(ssl.SSLWantReadError):
                side.do_handshake()
        client.do_handshake()


def _damaged(key_file: Path) -> IdentityError:
    return IdentityError(
        f"this device's key, {show(bytes(key_file))}, is damaged or gone; restore it from a backup, "
        "or delete it and give every peer the new ID that `syncd id` then prints"
    )


def _new_key() -> bytes:
    from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
    from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

    private = Ed25519PrivateKey.generate()
    key = private.public_key().public_bytes_raw()
    leaf = ssl.DER_cert_to_PEM_cert(certificate.leaf(_issuer_of(key), key, private.sign))
    return private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()) + leaf.encode()


def _make_private_directory(directory: Path) -> None:
    directory.mkdir(0o700, parents=True, exist_ok=True)
    # One that already holds something may be shared, like /var/lib: closing it could lock others out.
    if not any(directory.iterdir()):
        directory.chmod(0o700)
    _flush_directory(directory.parent)


def _write_once(path: Path, content: bytes) -> None:
    """Of several processes at once, the first wins and the others leave its file alone."""
    import tempfile

    with tempfile.NamedTemporaryFile(dir=path.parent, prefix=f".{path.name}.") as draft:
        draft.write(content)
        draft.flush()
        os.fsync(draft.fileno())
        with contextlib.suppress(FileExistsError):
            os.link(draft.name, path)
    _flush_directory(path.parent)


def _flush_directory(directory: Path) -> None:
    with contextlib.suppress(PermissionError):  # a parent may allow passing through but not reading
        descriptor = os.open(directory, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
