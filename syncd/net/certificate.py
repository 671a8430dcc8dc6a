"""The two X.509 certificates that let OpenSSL verify a bare Ed25519 key.

Python's `ssl` has no verify callback. So a device's leaf names an issuer derived from its ID and is signed by
its own key, and a verifier builds that issuer from the ID alone: OpenSSL never checks an anchor's signature.

The few fields are laid out here because importing `cryptography.x509` would add about 0.1 s to every command.
"""

from collections.abc import Callable

_INTEGER, _BITS, _UTF8, _UTC_TIME, _LONG_TIME, _SEQUENCE, _SET = 0x02, 0x03, 0x0C, 0x17, 0x18, 0x30, 0x31
_VERSION_3 = bytes.fromhex("a003020102")
_ED25519 = bytes.fromhex("300506032b6570")
_COMMON_NAME = bytes.fromhex("0603550403")
_IS_AUTHORITY = bytes.fromhex("a3163014 3012 0603551d13 0101ff 0408 30060101ff020100")  # CA, path length 0
_KEY_SIZE = 32


def leaf(issuer: str, key: bytes, sign: Callable[[bytes], bytes]) -> bytes:
    """What a device presents, in DER."""
    return _certificate(issuer, "syncd", key, b"", sign)


def anchor(issuer: str, key: bytes) -> bytes:
    """What a verifier trusts in order to accept leaves signed by `key`, in DER."""
    return _certificate(issuer, issuer, key, _IS_AUTHORITY, lambda _: bytes(64))


def public_key(certificate: bytes) -> bytes:
    """The subject's key, found by position so that no other field can pose as it. Raises ValueError."""
    fields, _ = _split(_split(certificate)[0])
    # Before the key come a version (optional), serial number, algorithm, issuer, validity and subject.
    for _field in range(6 if fields.startswith(_VERSION_3[:1]) else 5):
        _, fields = _split(fields)
    key = _split(fields)[0][-_KEY_SIZE:]
    if len(key) != _KEY_SIZE or not fields.startswith(_key_info(key)):
        raise ValueError("the certificate's key is not Ed25519")
    return key


def _certificate(
    issuer: str, subject: str, key: bytes, extensions: bytes, sign: Callable[[bytes], bytes]
) -> bytes:
    # From 1950 to 9999: a wrong clock must not part two peers.
    validity = _der(_SEQUENCE, _der(_UTC_TIME, b"500101000000Z"), _der(_LONG_TIME, b"99991231235959Z"))
    header = _VERSION_3 + _der(_INTEGER, b"\1") + _ED25519
    signed = _der(_SEQUENCE, header, _name(issuer), validity, _name(subject), _key_info(key), extensions)
    return _der(_SEQUENCE, signed, _ED25519, _der(_BITS, b"\0", sign(signed)))


def _name(text: str) -> bytes:
    return _der(_SEQUENCE, _der(_SET, _der(_SEQUENCE, _COMMON_NAME, _der(_UTF8, text.encode()))))


def _key_info(key: bytes) -> bytes:
    return _der(_SEQUENCE, _ED25519, _der(_BITS, b"\0", key))


def _der(tag: int, *parts: bytes) -> bytes:
    body = b"".join(parts)
    if len(body) < 0x80:
        return bytes([tag, len(body)]) + body
    width = (len(body).bit_length() + 7) // 8
    return bytes([tag, 0x80 | width]) + len(body).to_bytes(width) + body


def _split(data: bytes) -> tuple[bytes, bytes]:
    """The body of the first value, and what follows it."""
    # Long tags and indefinite lengths are refused: OpenSSL takes them, and would see other fields than we do.
    if len(data) < 2 or data[0] & 0x1F == 0x1F or data[1] == 0x80:
        raise ValueError("the certificate is not in DER")
    start = 2 + max(0, data[1] - 0x80)
    end = start + (int.from_bytes(data[2:start]) if start > 2 else data[1])
    if end > len(data):
        raise ValueError("the certificate is cut short")
    return data[start:end], data[end:]
