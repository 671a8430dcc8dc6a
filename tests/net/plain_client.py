"""Another client, written from docs/protocol.md and docs/protocol-delta.md. It imports nothing of syncd's."""

import base64
import hashlib
import http.client
import itertools
import ssl
import sys
from datetime import datetime
from typing import NamedTuple
from urllib.parse import quote

from blake3 import blake3
from cryptography import x509
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from msgspec.msgpack import decode, encode
from xxhash import xxh3_64_digest, xxh3_64_intdigest

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

DELETED, FILE, SYMLINK, DIRECTORY = range(4)
OFFER, WANT_LOG, WANT_ALL, CELLS, MORE_CELLS, RECORDS = range(1, 7)
FETCH, FETCHED, APPLIED, DONE, REQUEST, FOUND = range(7, 13)
_WORD = 2**64 - 1


class Refusal(Exception):
    def __init__(self, status, reason):
        super().__init__(status, reason)
        self.status, self.reason = status, reason.decode()


class Entry(NamedTuple):
    """A record."""

    path: bytes
    kind: int
    size: int = 0
    mtime: int = 1_700_000_000 * 10**9
    mode: int = 0o644
    content: bytes = b""
    vector: tuple = ((7, 1),)
    author: str = "plain"

    @property
    def key(self):
        return xxh3_64_digest(encode([self.path, self.kind, self.mode, self.content, self.vector]))


def file_entry(path, data, **fields):
    return Entry(path, FILE, len(data), content=blake3(data).digest())._replace(**fields)


def seed_vector(kind, content):
    return ((xxh3_64_intdigest(encode([kind, content])) % 2**63, 1),)


def block_of(entries):
    rows = [(e.path, e.kind, e.size, e.mtime, e.mode, e.author, e.vector, e.content) for e in entries]
    return b"\0" + encode(list(zip(*rows, strict=True))) if rows else b""


def entries_in(block):
    columns = decode(zstd.decompress(block[1:]) if block[0] else block[1:]) if block else []
    return [
        Entry(path, kind, size, mtime, mode, content, vector or seed_vector(kind, content), author)
        for path, kind, size, mtime, mode, author, vector, content in zip(*columns, strict=True)
    ]


def _mix(x):
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9 & _WORD
    x = (x ^ x >> 27) * 0x94D049BB133111EB & _WORD
    return x ^ x >> 31


def _draw(seed, index):
    return _mix(seed + (index + 1) * 0x9E3779B97F4A7C15 & _WORD)


def cells_of(keys, count):
    cells = [0] * count
    for key in keys:
        value, index = int.from_bytes(key, "little"), 0
        digest = _mix(_mix(value ^ _draw(0, 0)))
        while index < count:
            cells[index] ^= value | (_mix(digest) >> 32 or 1) << 64
            index = ((2 * index + 3) * 2**32 // (1 + max(divmod(_draw(digest, index), 2**32))) - 1) // 2
    return b"".join(cell.to_bytes(12, "little") for cell in cells)


def number(value):
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + number(value >> 7)


def split_number(data):
    end = next(at for at, byte in enumerate(data) if byte < 128) + 1
    return sum((byte & 127) << 7 * at for at, byte in enumerate(data[:end])), data[end:]


def framed(*messages):
    """A list is an exchange's message, and bytes are sent as they are."""
    packed = (message if isinstance(message, bytes) else encode(message) for message in messages)
    return b"".join(number(2 * len(message)) + message for message in packed)


def messages_in(body):
    messages = []
    while body:
        header, body = split_number(body)
        message, body = body[: header // 2], body[header // 2 :]
        if header % 2:
            raise Refusal(int.from_bytes(message[:2]), message[2:])
        messages.append(message)
    return messages


def offer(*, dry_run=False):
    """With no agreement behind it, so that the receiver has to ask."""
    return [OFFER, 7, b"whatever", None, 0, None, True, False, dry_run]


def id_of(key):
    return base64.b32encode(key + hashlib.sha256(key).digest()[:3]).decode()


class Key:
    def __init__(self, path):
        private = Ed25519PrivateKey.generate()
        self.id, self.path = id_of(private.public_key().public_bytes_raw()), path
        issuer, subject = (x509.Name.from_rfc4514_string(f"CN={name}") for name in (f"ca-{self.id}", "syncd"))
        builder = x509.CertificateBuilder(
            issuer, subject, private.public_key(), 1, datetime(1950, 1, 1), datetime(9999, 12, 31)
        )
        certificate = builder.sign(private, None).public_bytes(Encoding.PEM)
        path.write_bytes(
            private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()) + certificate
        )

    def context(self, protocol=ssl.PROTOCOL_TLS_CLIENT):
        context = ssl.SSLContext(protocol)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        context.load_cert_chain(self.path)
        return context


class _Connection(http.client.HTTPSConnection):
    def connect(self):
        super().connect()
        key = x509.load_der_x509_certificate(self.sock.getpeercert(True)).public_key().public_bytes_raw()
        assert id_of(key) == self.expected_id


class PlainClient:
    _epochs = itertools.count(1)
    _tokens = itertools.count()

    def __init__(self, key, port, server_id, context=None):
        self.connection = _Connection("127.0.0.1", port, context=context or key.context(), timeout=60)
        self.connection.expected_id = server_id.replace("-", "")

    def close(self):
        self.connection.close()

    def request(self, method, path, body=None):
        self.connection.request(method, path, body)
        return self.answer()

    def answer(self):
        response = self.connection.getresponse()
        if response.status != 200:
            raise Refusal(response.status, response.read())
        return response.read()

    def hello(self, **fields):
        greeting = {"protocol": 1, "epoch": next(self._epochs), "folders": {"f": {}}} | fields
        return decode(self.request("POST", "/v1/hello", encode(greeting)))

    def open(self, role, *messages, folder="f"):
        self.token = f"t{next(self._tokens)}"
        path = f"/v1/{role}/{quote(folder, safe='')}/{self.token}"
        return messages_in(self.request("POST", path, framed(*messages)))

    def say(self, *messages):
        return messages_in(self.request("POST", f"/v1/x/{self.token}", framed(*messages)))

    def announce(self, entries):
        """Open a push, and list `entries` whatever is asked for. Returns the receiver's next turn."""
        [question] = self.open("push", offer())
        assert decode(question)[0] in (WANT_ALL, CELLS)
        return self.say([RECORDS, block_of(entries), True])

    def push(self, entries, contents=None):
        """`contents` has the bytes to send for each hash. Returns Done."""
        turn = self.announce(entries)
        while (message := decode(turn[0]))[0] == FETCH:
            hashes, width = message[2], 32 if message[3:4] == [True] else 8
            starts = [hashes[at : at + width] for at in range(0, len(hashes), width)]
            data = b"".join(next(v for k, v in contents.items() if k.startswith(start)) for start in starts)
            searches = split_number(turn[1])[1].index(0)
            pieces = [data[at : at + 2**20] for at in range(0, len(data), 2**20)]
            orders = b"\0" + b"\0" * searches  # No file is dropped, and each search is finished.
            turn = self.say(orders, *(b"\0" + number(len(p)) + b"\0" + p for p in pieces), [FETCHED])
        assert message[0] == DONE
        return message

    def push_files(self, files, **fields):
        entries = [file_entry(path, data, **fields) for path, data in files.items()]
        return self.push(entries, {e.content: files[e.path] for e in entries})

    def listing(self, question=(WANT_ALL,)):
        """Open a pull, and leave it open. Returns the sender's records, by path."""
        self.open("pull")
        blocks = [decode(message)[1] for message in self.say(list(question))]
        return {entry.path: entry for block in blocks for entry in entries_in(block)}

    def fetch(self, content):
        """In an open pull or get: the file with that hash, or None."""
        _orders, *pieces, fetched = self.say([FETCH, 0, content, True], b"\1\0\0")
        data = b""
        for piece in pieces:
            mode, rest = split_number(piece)
            rest = split_number(rest)[1][1:]
            if mode >= 2:
                frame = zstd.ZstdDecompressor()
            data += frame.decompress(rest) if mode else rest
        return None if any(decode(fetched)[1:]) else data

    def done(self):
        assert self.say([DONE]) == []

    def get(self, path):
        [found] = self.open("get", [REQUEST, path])
        return self.fetch(Entry(*decode(found)[1]).content)
