"""A mirror: a receive-only replica that this daemon keeps itself, by the same exchange run in memory."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress

from syncd.exchange.messages import Busy, Done
from syncd.exchange.receiver import receive_folder
from syncd.exchange.sender import send_folder
from syncd.exchange.session import Session
from syncd.node.keeper import Keeper
from syncd.node.lane import Lane
from syncd.node.pairing import Pairing
from syncd.node.process import appliers
from syncd.replica.batch import Change
from syncd.strings.party import converse

SOURCE = "source"
"""What a mirror's index knows its folder by."""

_POLL_SECONDS = 0.1


class Mirror:
    def __init__(self, pairing: Pairing, keeper: Keeper) -> None:
        self.pairing, self.keeper = pairing, keeper
        self.lane = Lane(keeper.settings.label, self.update)
        pairing.request_send = self.lane.request

    async def update(self, on_noted: Callable[[], None] = lambda: None, *, dry_run: bool = False) -> Done:
        folder, name = self.pairing.folder, self.pairing.name
        source, mirror = await folder.keeper.ready(), await self.keeper.ready()

        def on_changes(changes: list[Change]) -> None:
            folder.activity.announce(folder.name, name, "out", changes)
            if not dry_run:
                folder.activity.remember(folder.name, name, "out", changes)

        near = source.storage.capabilities.concurrency == 1
        receiving = Session(dry_run=dry_run, sender_is_near=near, executor=appliers, on_changes=on_changes)
        sender = self.pairing.sender(
            source, Session(dry_run=dry_run, link_rate=_in_memory, on_noted=on_noted)
        )
        receiver = self.keeper.guard(mirror, receive_folder(mirror, mirror.ledgers[SOURCE], receiving))
        return (await asyncio.to_thread(converse, sender, receiver)).first

    async def catch_up(self) -> None:
        """The same, beside a lane that may be doing it already."""
        while True:
            with suppress(Busy):
                if not (await self.update()).waiting:
                    return
            await asyncio.sleep(_POLL_SECONDS)

    async def give_back(self) -> None:
        """Once a user has rejected held deletions: the one time that files go from a mirror to its folder."""
        folder = self.pairing.folder
        source, mirror = await folder.keeper.ready(), await self.keeper.ready()
        party = send_folder(mirror, mirror.ledgers[SOURCE], Session(link_rate=_in_memory))
        await asyncio.to_thread(
            converse, self.keeper.guard(mirror, party), self.pairing.receiver(source, Session())
        )


def _in_memory() -> float:
    return math.inf
