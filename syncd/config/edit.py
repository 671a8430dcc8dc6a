"""Changing the config file from the command line, keeping its comments.

Each function returns the new config, or raises `ConfigError` and leaves the file as it was.
"""

import contextlib
import fcntl
import os
import stat
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import tomlkit

from syncd.config import values
from syncd.config.draft import Draft, same_name
from syncd.config.file import ConfigError, Fault, from_system, read_bytes, read_text
from syncd.config.models import Config
from syncd.config.validate import validate
from syncd.model.mode import Mode
from syncd.net.address import DEFAULT_PORT, Address
from syncd.net.identity import parse_id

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

    def change(draft: Draft) -> None:
        for folder in folders:
            shared = draft.find("folders", folder).setdefault("peers", tomlkit.array())
            if isinstance(shared, list) and not any(same_name(each, name) for each in shared):
                shared.append(name)
        draft.add("peers", entry)

    return _edit(path, change)


def remove_peer(path: Path, name: str) -> Config:
    """Remove a peer, and stop sharing every folder with it."""

    def change(draft: Draft) -> None:
        draft.remove("peers", name)
        if any(same_name(each, name) for each in draft.names("peers")):
            return  # a hand edit had left the name twice, and the other entry keeps its folders
        for folder in draft.entries("folders"):
            if isinstance(shared := folder.get("peers"), list):
                for position in reversed(range(len(shared))):
                    if same_name(shared[position], name):
                        del shared[position]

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
        location, *mirrors = (
            from_system(values.location(from_system(each), Path())) for each in (location, *mirrors)
        )
    except ValueError as error:
        raise ConfigError(path, Fault(("folders",), f"cannot add that location: {error}")) from None
    if name is None:
        try:
            name = values.name(location.rstrip("/").rpartition("/")[2].lstrip(".-"))
        except ValueError as error:
            fix = f"give the folder a name, as its directory's will not do: {error}"
            raise ConfigError(path, Fault(("folders",), fix)) from None
    entry = {"name": name, "path": location, "mode": str(mode), "peers": list(peers)}
    if mirrors:
        entry["mirrors"] = mirrors
    return _edit(path, lambda draft: draft.add("folders", entry))


def remove_folder(path: Path, name: str) -> Config:
    """Stop syncing a folder. Its files stay where they are."""
    return _edit(path, lambda draft: draft.remove("folders", name))


def _edit(path: Path, change: Callable[[Draft], None]) -> Config:
    read_bytes(path)  # so that a missing file is reported as that, not as a missing directory
    with _locked(path) as target:
        draft = Draft(path, read_text(path))
        change(draft)
        text = draft.text()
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
    descriptor, staged = tempfile.mkstemp(dir=target.parent, prefix=".syncd-config.")
    try:
        with open(descriptor, "wb") as file:
            if target.exists():
                old = target.stat()
                os.fchown(descriptor, old.st_uid, old.st_gid)
                os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
            file.write(content)
            file.flush()
            os.fsync(descriptor)
        os.replace(staged, target)
    except BaseException:
        Path(staged).unlink(missing_ok=True)
        raise
