"""The commands that write and list the config. Each says what to do next."""

import os
import shlex
import socket
from argparse import Namespace
from contextlib import suppress
from pathlib import Path

from syncd import config as configuration
from syncd.cli import output, values
from syncd.cli.output import table
from syncd.config import Config
from syncd.errors import SyncdError, UsageError
from syncd.net.address import DEFAULT_PORT
from syncd.net.identity import KEY_FILE, Identity, parse_id
from syncd.text import show


def show_id(arguments: Namespace) -> None:
    output.say(Identity.load(configuration.load(arguments.config).state_dir).id)


def init(arguments: Namespace) -> None:
    from syncd.config import edit

    if arguments.dial_only and arguments.listen:
        raise UsageError("give --listen or --dial-only, not both")
    listen = None if arguments.dial_only else arguments.listen or f"0.0.0.0:{DEFAULT_PORT}"
    config = edit.init(arguments.config, arguments.name, listen)
    output.say(
        f"Wrote {show(str(arguments.config))}. This device is {config.name}, and its ID is",
        f"  {Identity.load(config.state_dir).id}",
        "Next, run `syncd init` on the other device too, and there:",
        f"  {_invitation(config)}",
    )


def add_peer(arguments: Namespace) -> None:
    from syncd.config import edit

    before = configuration.load(arguments.config)
    peer_id, at, address = values.text(" ".join(arguments.id)).partition("@")
    try:
        peer_id = parse_id(peer_id)
    except ValueError as error:
        raise UsageError(str(error)) from None
    if peer_id == Identity.load(before.state_dir).id:
        raise UsageError("that is this device's own ID. Use what `syncd id` prints on the other one")
    if at and not address.strip():
        raise UsageError("write the peer's HOST or HOST:PORT after the @, or leave the @ out")
    existing = [folder.name for folder in before.folders]
    shared = existing if arguments.all_folders else arguments.folder
    config = edit.add_peer(arguments.config, arguments.name, peer_id, address or None, shared)
    peer = config.peers[-1]
    output.say(
        f"Added the peer {peer.name}" + (f", and shared {', '.join(shared)} with it." if shared else ".")
    )
    if not (peer.address or config.listen):
        output.say("Neither can reach the other yet: give the peer an address, or set `listen` here.")
    output.say(f"On {peer.name}, unless you already have:", f"  {_invitation(config)}")
    if not existing:
        output.say("Next, on both devices:", f"  {_command(arguments, 'folder add')} PATH")
    elif not shared:
        output.say(
            f'It gets no folder yet. Add "{peer.name}" to the `peers` of one in the config, or add a new one.'
        )
    _tell_daemon(arguments)


def remove_peer(arguments: Namespace) -> None:
    from syncd.config import edit

    edit.remove_peer(arguments.config, arguments.name)
    output.say(f"Removed the peer {arguments.name}. It keeps the files that it has.")
    _tell_daemon(arguments)


def list_peers(arguments: Namespace) -> None:
    config = configuration.load(arguments.config)
    peers: list[dict[str, object]] = [
        {
            "name": peer.name,
            "id": peer.id,
            "address": peer.address and str(peer.address),
            "folders": [folder.name for folder in config.folders if peer.name in folder.peers],
        }
        for peer in config.peers
    ]
    _list(arguments, peers, "There are no peers. Add one with `syncd peer add NAME ID[@HOST:PORT]`.")


def add_folder(arguments: Namespace) -> None:
    from syncd.config import edit

    if arguments.no_peers and arguments.peer:
        raise UsageError("give --peer or --no-peers, not both")
    for location in (arguments.path, *arguments.mirror):
        if os.path.exists(location) and not os.path.isdir(location):
            raise UsageError(f"{show(location)} is not a directory")
    present = [peer.name for peer in configuration.load(arguments.config).peers]
    peers = [] if arguments.no_peers else arguments.peer or present
    config = edit.add_folder(
        arguments.config, arguments.path, arguments.name, peers, arguments.mode, arguments.mirror
    )
    folder = config.folders[-1]
    sharing = f"shared with {', '.join(folder.peers)}" if folder.peers else "shared with no peer"
    output.say(f"Added the folder {folder.name} at {show(folder.path)}, {sharing}.")
    output.say(*(f"It is mirrored to {show(mirror)}." for mirror in folder.mirrors))
    if os.path.isabs(folder.path) and not os.path.exists(folder.path):
        _make_directory(folder.path, config)
    if folder.peers:
        output.say(
            "There, unless you already have:", f"  syncd folder add PATH --name {shlex.quote(folder.name)}"
        )
    elif not folder.mirrors:
        share = f"{_command(arguments, 'peer add')} NAME ID[@HOST:PORT] --folder {shlex.quote(folder.name)}"
        output.say("To share it with a new peer:", f"  {share}")
    if not _tell_daemon(arguments):
        output.say("To start syncing:", f"  {_command(arguments)}")


def remove_folder(arguments: Namespace) -> None:
    from syncd.config import edit

    edit.remove_folder(arguments.config, arguments.folder)
    output.say(f"Removed the folder {arguments.folder} from the config. Its files stay where they are.")
    _tell_daemon(arguments)


def list_folders(arguments: Namespace) -> None:
    folders: list[dict[str, object]] = [
        {
            "name": folder.name,
            "path": show(folder.path),
            "mode": str(folder.mode),
            "peers": list(folder.peers),
            "mirrors": [show(mirror) for mirror in folder.mirrors],
        }
        for folder in configuration.load(arguments.config).folders
    ]
    _list(arguments, folders, "There are no folders. Add one with `syncd folder add PATH`.")


def _list(arguments: Namespace, entries: list[dict[str, object]], if_empty: str) -> None:
    def cell(value: object) -> str:
        return (", ".join(value) if isinstance(value, list) else str(value)) if value else "-"

    if arguments.json:
        output.say_json(entries)
    elif entries:
        rows = [[cell(value) for value in entry.values()] for entry in entries]
        output.say(*table([[key.upper() for key in entries[0]], *rows]))
    else:
        output.say(if_empty)


def _make_directory(path: str, config: Config) -> None:
    """The daemon would make it too, but maybe after the user's next command has looked for it."""
    if not _is_ours(config.state_dir):
        output.say(f"{show(path)} is not there yet. The daemon will make it, as its own user.")
        return
    try:
        os.makedirs(path, exist_ok=True)
    except OSError as error:
        output.say(f"{show(path)} is not there, and cannot be made: {error.strerror}.")
    else:
        output.say(f"{show(path)} was not there, and has been made.")


def _is_ours(state_dir: Path) -> bool:
    """Without a key, as before a service's first start, there is no telling who will run the daemon."""
    with suppress(OSError):
        return (state_dir / KEY_FILE).stat().st_uid == os.geteuid()
    return False


def _tell_daemon(arguments: Namespace) -> bool:
    """Returns whether one is running."""
    from syncd.cli import route
    from syncd.control.client import NoDaemon

    try:
        with suppress(NoDaemon):
            route.reload_daemon(arguments.config)
            output.say("The daemon has picked it up.")
            return True
    except SyncdError as error:
        raise SyncdError(f"the config was changed, but no daemon has picked it up: {error}") from None
    return False


def _invitation(config: Config) -> str:
    """The command that makes another device trust, and dial, this one."""
    command = f"syncd peer add {shlex.quote(config.name)} {Identity.load(config.state_dir).id}"
    if config.listen is None or not config.listen.port:
        return command
    if config.listen.host not in ("0.0.0.0", "::"):
        return f"{command}@{config.listen}"
    port = "" if config.listen.port == DEFAULT_PORT else f":{config.listen.port}"
    return f"{command}@{socket.gethostname()}{port}"


def _command(arguments: Namespace, verb: str = "") -> str:
    is_default = arguments.config == configuration.default_path()
    return shlex.join(["syncd", *verb.split(), *([] if is_default else ["--config", str(arguments.config)])])
