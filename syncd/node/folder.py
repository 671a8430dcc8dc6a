"""One configured folder: its replica, its mirrors, and noticing when any partner needs an exchange."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from xxhash import xxh3_64_hexdigest

from syncd.config import Config, FolderConfig
from syncd.errors import SyncdError
from syncd.model.mode import Mode
from syncd.node.activity import Activity
from syncd.node.hook import Hook
from syncd.node.keeper import Keeper
from syncd.node.mirror import SOURCE, Mirror
from syncd.node.pairing import Pairing
from syncd.replica.batch import Change
from syncd.replica.intake import is_due
from syncd.replica.replica import Replica
from syncd.replica.settings import Settings
from syncd.storage.registry import open_storage, scheme_of
from syncd.text import show


class Folder:
    def __init__(
        self, config: FolderConfig, device: Config, activity: Activity, state_dir: Path, read_only: bool
    ) -> None:
        self.config, self.name, self.activity = config, config.name, activity
        self._device, self._state_dir = device, state_dir
        self._stirred = asyncio.Event()
        self.hook = Hook(config.name, config.on_change, config.path) if config.on_change else None
        ids = {peer.name: peer.id for peer in device.peers}
        self.peers = {name: Pairing(self, ids[name], name) for name in config.peers}
        copies = [
            Pairing(self, f"mirror {show(where)}", show(where), is_mirror=True) for where in config.mirrors
        ]
        self.pairings = [*self.peers.values(), *copies]
        settings = Settings(
            label=config.name,
            location=config.path,
            device=device.name,
            mode=config.mode,
            peers=tuple(pairing.key for pairing in self.peers.values()),
            mirrors=tuple(pairing.key for pairing in copies),
            ignore=config.ignore,
            gitignore=config.gitignore,
            history_days=config.history_days,
            history_max_size=config.history_max_size,
            delete_guard_files=config.delete_guard_files,
            delete_guard_fraction=config.delete_guard_fraction,
            delete_guard_minutes=config.delete_guard_minutes,
            read_only=read_only,
        )
        self.keeper = self._keeper(settings)
        self.mirrors = [
            Mirror(pairing, self._keeper(_for_mirror(settings, location)))
            for pairing, location in zip(copies, config.mirrors, strict=True)
        ]
        self.keepers = [self.keeper, *(mirror.keeper for mirror in self.mirrors)]

    def tasks(self) -> list[Coroutine[Any, Any, None]]:
        """All that runs for this folder in a daemon."""
        lanes = [mirror.lane.run() for mirror in self.mirrors]
        return [*(keeper.run() for keeper in self.keepers), *lanes, self._dispatch()]

    def stir(self) -> None:
        """Something has changed: see whether a partner has to hear of it."""
        for pairing in self.pairings:
            if pairing.has_news:
                pairing.request_send()
        self._stirred.set()

    def request_all(self) -> None:
        for pairing in self.pairings:
            pairing.partner_was_empty &= self.keeper.replica is None
            pairing.request_send()
            pairing.request_receive()

    def applied(self, changes: list[Change]) -> None:
        if self.hook:
            self.hook.add([change.path for change in changes])
        self.stir()

    async def _dispatch(self) -> None:
        """Ask for an exchange wherever an inbox has work that none is doing."""
        while True:
            await self._stirred.wait()
            self._stirred.clear()
            if self.keeper.replica and self.config.mode.receives and self.peers:
                with suppress(SyncdError):
                    due: set[str] = await self.keeper.call(_due_peers)
                    for pairing in self.peers.values():
                        if pairing.key in due:
                            pairing.request_receive()
            for mirror in self.mirrors:
                with suppress(SyncdError):
                    due = await mirror.keeper.call(_due_peers) if mirror.keeper.replica else set()
                    if due:
                        mirror.lane.request()

    def _keeper(self, settings: Settings) -> Keeper:
        name = self.name
        if settings.is_mirror:
            name += "@" + xxh3_64_hexdigest(show(settings.location).encode())
        options, scratch = (
            self._device.storage.get(scheme_of(settings.location)),
            self._state_dir / "scratch" / name,
        )
        return Keeper(
            settings,
            self._state_dir / f"{name}.db",
            lambda: open_storage(settings.location, options, scratch),
            self.config.rescan_seconds,
            on_change=self.stir,
            on_ready=self.request_all,
        )


def _for_mirror(settings: Settings, location: str) -> Settings:
    label = f"{settings.label} (mirror {show(location)})"
    mode = Mode.RECEIVE_ONLY
    return replace(
        settings, label=label, location=location, mode=mode, peers=(SOURCE,), mirrors=(), is_mirror=True
    )


def _due_peers(replica: Replica) -> set[str]:
    return {peer for peer in replica.settings.peers if is_due(replica, replica.ledgers[peer])}
