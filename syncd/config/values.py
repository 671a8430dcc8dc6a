"""Single values as people write them. Each parser raises ValueError with the fix."""

import re
import shlex
import socket
import unicodedata
from decimal import Decimal
from pathlib import Path
from urllib.parse import unquote

from syncd.config.file import for_system, local_path
from syncd.net.address import Address
from syncd.text import show

MAX_NAME_SIZE = 64

_UNFIT_IN_NAMES = '/\\:*?"<>|'
_QUANTITY = re.compile(r"([0-9]{1,20}(?:\.[0-9]+)?) ?(?:([kmgtp])(i?))?(b|bytes?|bits?)?", re.IGNORECASE)


def name(text: str) -> str:
    """Names end up in file names and in `PEER:FOLDER/PATH`."""
    text = unicodedata.normalize("NFC", text.strip())
    for character in text:
        if character in _UNFIT_IN_NAMES or not character.isprintable():
            raise ValueError(f"a name cannot hold '{show(character)}'; use letters, digits, - and _")
    if not text:
        raise ValueError("the name is empty; write one")
    if text[0] in ".-":
        raise ValueError("start the name with a letter or a digit")
    if len(text.encode()) > MAX_NAME_SIZE:
        raise ValueError(f"shorten the name to {MAX_NAME_SIZE} bytes")
    return text


def host_name() -> str:
    return re.sub(r"[^A-Za-z0-9_-]", "", socket.gethostname().partition(".")[0]).strip("-")[:63] or "syncd"


def size(value: object) -> int:
    """Bytes. `MB` is 1000², while `MiB` and, as in rsync, a bare `M` are 1024²."""
    match = _QUANTITY.fullmatch(" ".join(str(value).split()))
    if not match:
        raise ValueError('write a number and a unit, such as "500 MB" or "1.5GiB"')
    number, prefix, binary, unit = (group or "" for group in match.groups())
    if unit == "b" and prefix.isupper() and not binary:
        raise ValueError(f"{prefix}b could be bytes or bits; write {prefix}B or {prefix}bit")
    amount = Decimal(number)
    if prefix:
        amount *= (1000 if unit and not binary else 1024) ** ("kmgtp".index(prefix.lower()) + 1)
    if unit.lower().startswith("bit"):
        amount /= 8
    if 0 < amount < 1 or amount >= 2**63:
        raise ValueError("write a size between one byte and 8 EiB")
    return int(amount)


def rate(value: object) -> int | None:
    """Bytes a second, or None for no limit."""
    if value is None:
        return None
    text = str(value).strip().replace("bps", "bit").replace("Bps", "B")
    return size(re.sub(r"(?i)/\s*s(ec)?$", "", text)) or None


def number(value: object) -> object:
    if isinstance(value, bool):  # pydantic would read true as 1
        raise ValueError("write a number")
    return value


def address(value: object, default_port: int) -> Address | None:
    if value is None or isinstance(value, Address):
        return value
    if not isinstance(value, str):
        raise ValueError(
            f'write an address in quotes, such as "127.0.0.1:{default_port}", or leave the key out'
        )
    return Address.parse(value, default_port)


def location(text: str, base: Path) -> str:
    """An absolute path, or the URL of a storage that is not local."""
    url = re.fullmatch(r"([A-Za-z][A-Za-z0-9+.-]*)://(.*)", text.strip(), re.DOTALL)
    if not url:
        if re.match(r"[\w.-]+@[\w.-]+:|[a-z][a-z0-9]+:/", text):
            raise ValueError("write remote storage as a URL, such as sftp://user@host/dir, or this as ./PATH")
        return str(local_path(text, base))
    scheme, rest = url[1].lower(), url[2]
    if scheme == "file":
        if not rest.startswith("/"):
            raise ValueError("write file:///PATH with three slashes, or just the path")
        return str(local_path(unquote(rest, errors="surrogateescape"), base))
    # Locations are logged and shown. A pasted secret key may itself hold a slash; a port is all digits.
    if re.match(r"[^/:\[]*:(?![0-9]*/).*@", rest, re.DOTALL):
        raise ValueError(f"take the password out of the URL; credentials go in [storage.{scheme}]")
    return f"{scheme}://{rest}"


def command(value: object, base: Path) -> object:
    words = _split_command(value) if isinstance(value, str) else value
    if not isinstance(words, list | tuple) or not words or not all(isinstance(word, str) for word in words):
        return words
    program, *arguments = words
    if not program or any("\0" in word for word in words):
        raise ValueError("start the command with a program, and put no NUL in it")
    program = str(local_path(program, base)) if "/" in program else for_system(program)
    return (program, *map(for_system, arguments))


def _split_command(line: str) -> list[str]:
    try:
        words = shlex.split(line)
    except ValueError:
        raise ValueError("close the quote, or write the command as a list of words") from None
    unquoted = re.sub(r"""\\.|'[^']*'|"(?:\\.|[^"\\])*\"""", "", line, flags=re.DOTALL)
    if operator := re.search(r"[|&;<>`$]", unquoted):
        raise ValueError(f'no shell runs, so {operator[0]} would do nothing; write ["sh", "-c", "COMMAND"]')
    return words
