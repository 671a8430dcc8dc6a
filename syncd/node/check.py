"""`syncd check`: trying each storage and peer, without an index and without writing to either."""

import asyncio
import shutil
import tempfile
from pathlib import Path

from msgspec import Struct

from syncd.errors import SyncdError
from syncd.net.wire import Greeting
from syncd.node.folder import Folder
from syncd.node.keeper import Keeper
from syncd.node.node import Node
from syncd.node.pairing import Pairing
from syncd.node.peer import Peer
from syncd.storage import NoRoot
from syncd.storage.registry import open_storage, scheme_of
from syncd.text import show


class Check(Struct):
    """One line of `check --json`, so its fields are public."""

    subject: str
    ok: bool
    message: str


async def check(node: Node) -> list[Check]:
    folders = node.folders.values()
    storages, peers = await asyncio.gather(
        asyncio.gather(*(asyncio.to_thread(_storage, node, f, k) for f in folders for k in f.keepers)),
        asyncio.gather(*map(_peer, node.peers.values())),
    )
    hooks = [_hook(folder) for folder in folders if folder.config.on_change]
    return [*storages, *hooks, *(one for checks in peers for one in checks)]


def _storage(node: Node, folder: Folder, keeper: Keeper) -> Check:
    location = keeper.settings.location
    subject = f"{'mirror of' if keeper.settings.is_mirror else 'folder'} {folder.name}"
    with tempfile.TemporaryDirectory(prefix="syncd-check-") as scratch:
        storage = open_storage(location, node.config.storage.get(scheme_of(location)), Path(scratch))
        try:
            storage.connect(read_only=True)
            storage.stat(b"")
        except SyncdError as error:
            if isinstance(error, NoRoot) and not keeper.index_path.exists():
                return Check(subject, True, f"{show(location)} is not there yet, and the first run makes it")
            return Check(subject, False, str(error))
        finally:
            storage.close()
    return Check(subject, True, f"{show(location)} can be read")


def _hook(folder: Folder) -> Check:
    program = folder.config.on_change[0]
    found = shutil.which(program) is not None
    return Check(
        f"on_change of {folder.name}", found, f"{show(program)} {'can' if found else 'cannot'} be run"
    )


async def _peer(peer: Peer) -> list[Check]:
    subject = f"peer {peer.name}"
    if peer.config.address is None:
        return [Check(subject, True, "not tried: it has no address here. Run `syncd check` there")]
    try:
        greeting = await peer.hello(only_looking=True)
    except SyncdError as error:
        return [Check(subject, False, str(error))]
    message = f"answers at {peer.config.address}, and runs syncd {show(greeting.version[:40])}"
    checks = [Check(subject, True, message), *(_share(one, greeting) for one in peer.pairings.values())]
    if offered := sorted(greeting.folders.keys() - peer.pairings.keys()):
        names = ", ".join(show(name[:64]) for name in offered[:20])
        checks.append(Check(subject, True, f"also offers folders that are not shared with it here: {names}"))
    return checks


def _share(pairing: Pairing, greeting: Greeting) -> Check:
    folder = pairing.folder
    subject = f"folder {folder.name} with {pairing.name}"
    if pairing.refusal:
        return Check(subject, False, pairing.refusal)
    if not (folder.config.mode.receives or greeting.folders[folder.name].receives):
        return Check(subject, False, "it is send-only on both sides, so nothing can move")
    return Check(subject, True, "shared on both sides")
