"""Changing the config file from the command line, keeping its comments.

Each function returns the new config, or raises `ConfigError` and leaves the file as it was.
"""

import contextlib
import fcntl
import os
import stat
import tempfile
import unicodedata
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import AoT, Array

from syncd.config import values
from syncd.config.explain import suggest
from syncd.config.file import ConfigError, Fault, parse, read_bytes, read_text
from syncd.config.models import Config
from syncd.config.validate import validate
from syncd.model.mode import Mode
from syncd.net.address import DEFAULT_PORT, Address
from syncd.net.identity import parse_id
from syncd.text import is_unicode, show

_TEMPLATE = """\
# Change this file by hand, or with `syncd peer add` and `syncd folder add`. `syncd check` tests it.

name = {name}
{listen}  # where peers reach this device; without it, this one only dials
# dashboard = "127.0.0.1:7341"
# bandwidth_limit = "10MiB/s"
"""
_EVERYWHERE = Address("0.0.0.0", DEFAULT_PORT)


def init(path: Path, name: str | None = None, listen: Address | str | None = _EVERYWHERE) -> Config:
    """Write a first config, never over another. With `listen` None, the device only dials."""
    listen_line = f"listen = {tomlkit.string(str(listen or _EVERYWHERE)).as_string()}"
    text = _TEMPLATE.format(
        name=tomlkit.string(values.host_name() if name is None else name).as_string(),
        listen=listen_line if listen else f"# {listen_line}",
    )
    config = validate(path, text)
    with _locked(path, create=True) as target:
        if target.exists():
            raise ConfigError(path, "already exists; change it with `syncd peer add` or `syncd folder add`")
        _replace(target, text.encode())
    return config


def add_peer(
    path: Path, name: str, id: str, address: Address | str | None = None, folders: Sequence[str] = ()
) -> Config:
    """Add a peer, and share the named existing folders with it."""
    with contextlib.suppress(ValueError):  # validation reports it, with its key
        id = parse_id(id)
    entry = {"name": name, "id": id} | ({"address": str(address)} if address else {})

    def change(document: tomlkit.TOMLDocument) -> str:
        for folder in folders:
            table = _entries(path, document, "folders")[_find(path, document, "folders", folder)]
            if "peers" not in table:
                table["peers"] = [name]
            elif isinstance(table["peers"], Array) and name not in table["peers"]:
                table["peers"].append(name)
        return _with_entry(path, document, "peers", entry)

    return _edit(path, change)


def remove_peer(path: Path, name: str) -> Config:
    """Remove a peer, and stop sharing every folder with it."""

    def change(document: tomlkit.TOMLDocument) -> str:
        index = _find(path, document, "peers", name)
        # Where a hand edit left the name twice, this mends that, and the other entry keeps its folders.
        if _names(path, document, "peers").count(_plain(name)) == 1:
            for folder in _entries(path, document, "folders"):
                if isinstance(shared := folder.get("peers"), Array):
                    for position in reversed(range(len(shared))):
                        if _plain(shared[position]) == _plain(name):
                            del shared[position]
        return _without_entry(document, "peers", index)

    return _edit(path, change)


def add_folder(
    path: Path,
    location: str,
    name: str | None = None,
    peers: Sequence[str] = (),
    mode: Mode | str = Mode.TWO_WAY,
    mirrors: Sequence[str] = (),
) -> Config:
    """Add a folder, by default named after its last directory. Paths count from the working directory."""
    try:
        location, *mirrors = (values.location(each, Path()) for each in (location, *mirrors))
    except ValueError as error:
        raise ConfigError(path, Fault(("folders",), f"cannot add that location: {error}")) from None
    entry: dict[str, object] = {
        "name": location.rstrip("/").rpartition("/")[2].lstrip(".-") if name is None else name,
        "path": location,
        "mode": str(mode),
        "peers": list(peers),
    }
    if mirrors:
        entry["mirrors"] = mirrors
    return _edit(path, lambda document: _with_entry(path, document, "folders", entry))


def remove_folder(path: Path, name: str) -> Config:
    """Stop syncing a folder. Its files stay where they are."""
    return _edit(
        path, lambda document: _without_entry(document, "folders", _find(path, document, "folders", name))
    )


def _entries(path: Path, document: tomlkit.TOMLDocument, kind: str) -> list[Any]:
    entries = document.get(kind, [])
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ConfigError(
            path, Fault((kind,), f"start each entry with a [[{kind}]] line, in double brackets")
        )
    return entries


def _plain(name: object) -> str:
    return unicodedata.normalize("NFC", str(name).strip())


def _names(path: Path, document: tomlkit.TOMLDocument, kind: str) -> list[str]:
    return [_plain(entry.get("name", "")) for entry in _entries(path, document, kind)]


def _find(path: Path, document: tomlkit.TOMLDocument, kind: str, name: str) -> int:
    names = _names(path, document, kind)
    if _plain(name) not in names:
        fix = suggest(name, names) or (
            f"there are {show(', '.join(names))}" if names else "there are none yet"
        )
        raise ConfigError(path, Fault((kind,), f'none is named "{show(name)}"; {fix}'))
    return names.index(_plain(name))


def _with_entry(path: Path, document: tomlkit.TOMLDocument, kind: str, entry: dict[str, Any]) -> str:
    if not is_unicode(tomlkit.dumps(entry)):
        raise ConfigError(path, Fault((kind,), "only UTF-8 fits in a config; rename it, or add a link to it"))
    entries = _entries(path, document, kind)
    if isinstance(entries, Array):
        inline = tomlkit.inline_table()
        inline.update(entry)
        entries.append(inline)
        return document.as_string()
    return document.as_string().rstrip("\n") + f"\n\n[[{kind}]]\n{tomlkit.dumps(entry)}"


def _without_entry(document: tomlkit.TOMLDocument, kind: str, index: int) -> str:
    entries: Any = document[kind]
    if not isinstance(entries, AoT):
        del entries[index]
        return document.as_string()
    # tomlkit counts the comments above the next table as part of this one. To keep them, empty the table,
    # then cut only its header from the text.
    table = entries[index]
    for key in list(table):
        del table[key]
    table.display_name = mark = uuid.uuid4().hex
    before, _, after = document.as_string().partition(f"[[{mark}]]")
    after = after.partition("\n")[2].lstrip("\n")
    return before.rstrip(" \t") + after if after else before.rstrip() + "\n"


def _edit(path: Path, change: Callable[[tomlkit.TOMLDocument], str]) -> Config:
    read_bytes(path)  # so that a missing file is reported as that, not as a missing directory
    with _locked(path) as target:
        text = read_text(path)
        parse(path, text)  # for its clearer account of bad syntax
        text = change(tomlkit.parse(text))
        config = validate(path, text)
        if b"\r\n" in read_bytes(path).replace(b"\0", b""):
            text = text.replace("\n", "\r\n")
        _replace(target, text.encode("utf-8", "surrogateescape"))
    return config


@contextlib.contextmanager
def _locked(path: Path, *, create: bool = False) -> Iterator[Path]:
    """The file behind any links, while other edits wait. Locks the directory, as the file gets replaced."""
    target = Path(os.path.realpath(path))
    try:
        if create:
            target.parent.mkdir(parents=True, exist_ok=True)
        directory = os.open(target.parent, os.O_RDONLY | os.O_DIRECTORY)
        try:
            fcntl.flock(directory, fcntl.LOCK_EX)
            yield target
            os.fsync(directory)
        finally:
            os.close(directory)
    except OSError as error:
        raise ConfigError(path, f"cannot be written: {error.strerror}") from None


def _replace(target: Path, content: bytes) -> None:
    """A new file is private, as it may come to hold credentials. An old one keeps its owner and mode."""
    descriptor, draft = tempfile.mkstemp(dir=target.parent, prefix=".syncd-config.")
    try:
        with open(descriptor, "wb") as file:
            if target.exists():
                old = target.stat()
                os.fchown(descriptor, old.st_uid, old.st_gid)
                os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
            file.write(content)
            file.flush()
            os.fsync(descriptor)
        os.replace(draft, target)
    except BaseException:
        Path(draft).unlink(missing_ok=True)
        raise
