"""`syncd sync`: one pass with every peer that can be reached, and with every mirror."""

import asyncio
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial

from syncd.errors import SyncdError
from syncd.exchange.messages import Done
from syncd.net.wire import LinkError, Role
from syncd.node.folder import Folder
from syncd.node.lane import is_passing
from syncd.node.node import Node
from syncd.node.pairing import Pairing
from syncd.node.peer import Peer
from syncd.node.reports import Remark, SyncReport, Totals
from syncd.node.status import inspect, problems_on, remarks_from

_MOST_ROUNDS = 8
"""Conflicts and relayed changes take a few. Past that, it is changes made since the start."""
_PATIENCE_SECONDS = 600.0
_CALLER_SECONDS = 30.0
_POLL_SECONDS = 0.05


async def sync(node: Node, name: str | None = None, *, dry_run: bool = False) -> SyncReport:
    """To list the changes as they happen, add a listener to `node.activity` first."""
    return await _Pass(node, node.select(name), dry_run).run()


class _Pass:
    def __init__(self, node: Node, folders: list[Folder], dry_run: bool) -> None:
        self._node, self._folders, self._dry_run = node, folders, dry_run
        self._problems: list[Remark] = []
        self._notices: list[Remark] = []
        self._reached: set[str] = set()
        self._last: dict[Pairing, Done] = {}
        self._foretold = Totals()

    async def run(self) -> SyncReport:
        node, names = self._node, [folder.name for folder in self._folders]
        started, before, traffic = time.monotonic(), node.activity.totals(names), self._traffic(names)
        peers = [peer for peer in node.peers.values() if peer.pairings.keys() & set(names)]
        # Both sides scan at the same time.
        await asyncio.gather(*map(self._scan, self._folders), *(self._greet(peer, names) for peer in peers))
        await asyncio.gather(*map(self._sync_folder, self._folders))
        for folder in self._folders:
            await self._review(folder)
        after = node.activity.totals(names)
        if self._dry_run:
            before, after = Totals(), self._foretold
        sent, received, round_trips = (
            now - then for now, then in zip(self._traffic([]), traffic, strict=True)
        )
        return SyncReport(
            in_sync=not self._problems,
            dry_run=self._dry_run,
            files_changed=after.files_changed - before.files_changed,
            bytes_changed=after.bytes_changed - before.bytes_changed,
            bytes_sent=sent,
            bytes_received=received,
            round_trips=round_trips,
            methods=dict(Counter(after.methods) - Counter(before.methods)),
            seconds=time.monotonic() - started,
            problems=list(dict.fromkeys(self._problems)),
            notices=self._notices,
        )

    def _traffic(self, names: list[str]) -> list[int]:
        """Before the exchanges that are under way in these folders, since their files will count whole."""
        counts = [(0, 0, 0)]
        for peer in self._node.peers.values():
            pairings = (peer.pairings[name] for name in names if name in peer.pairings)
            starts = [start for pairing in pairings for start in pairing.traffic_at_starts]
            counts.append(min([peer.line.traffic.counts, *starts]))
        return [sum(column) for column in zip(*counts, strict=True)]

    async def _scan(self, folder: Folder) -> None:
        if self._node.is_live:
            # A keeper that fails has halted, and the review says why.
            await asyncio.gather(*(k.retry_and_rescan() for k in folder.keepers), return_exceptions=True)
        else:
            await self._node.open([folder])

    async def _greet(self, peer: Peer, names: list[str]) -> None:
        shared = [name for name in names if name in peer.pairings]
        if peer.config.address:
            try:
                await peer.hello(shared)
            except SyncdError as error:
                if not peer.is_polling:
                    self._problems += [Remark(name, f"{peer.name}: {error}") for name in shared]
            else:
                self._reached.add(peer.name)
                if not self._node.is_live:
                    await asyncio.gather(*(self._head_start(peer, name) for name in shared))
                return
        if peer.is_polling and not self._dry_run:
            await self._have_it_rescan(peer, shared)

    @staticmethod
    async def _head_start(peer: Peer, name: str) -> None:
        pairing = peer.pairings[name]
        with suppress(SyncdError):  # The pass proper meets it again, and reports it.
            while pairing.partner_was_empty and await pairing.folder.keeper.while_seeding():
                await (peer.exchange(Role.PUSH, name) if pairing.has_news else asyncio.sleep(_POLL_SECONDS))

    @staticmethod
    async def _have_it_rescan(peer: Peer, names: list[str]) -> None:
        for name in names:
            peer.ask_for_rescan(name)
        asked = {peer.pairings[name]: peer.pairings[name].rescans_asked for name in names}
        while peer.is_polling and any(p.rescans_done < number and p.is_shared for p, number in asked.items()):
            await asyncio.sleep(_POLL_SECONDS)

    async def _sync_folder(self, folder: Folder) -> None:
        if folder.keeper.replica is None:
            return
        peers = [self._node.peers[name] for name in folder.peers]
        dialled = [
            peer for peer in peers if peer.name in self._reached and not peer.pairings[folder.name].refusal
        ]
        again, rounds = dialled, 0
        while again and rounds < (1 if self._dry_run else _MOST_ROUNDS):
            results = await asyncio.gather(*(self._round(peer, folder, rounds == 0) for peer in again))
            outcomes = dict(zip(again, results, strict=True))
            dialled = [peer for peer in dialled if outcomes.get(peer, False) is not None]
            again = [
                peer for peer in dialled if outcomes.get(peer) or peer.pairings[folder.name].lacks_something
            ]
            rounds += 1
        await asyncio.gather(*(self._await_caller(p, folder) for p in peers if p.name not in self._reached))
        await asyncio.gather(
            *(
                self._exchange(mirror.pairing, partial(mirror.update, dry_run=self._dry_run))
                for mirror in folder.mirrors
                if mirror.keeper.replica
            )
        )

    async def _round(self, peer: Peer, folder: Folder, first: bool) -> bool | None:
        """One exchange each way. Returns whether the peer then has more to give, or None on a failure."""
        pairing, receives = peer.pairings[folder.name], folder.config.mode.receives

        def run(role: Role) -> Awaitable[Done | None]:
            return self._exchange(pairing, partial(peer.exchange, role, folder.name, dry_run=self._dry_run))

        if receives and await run(Role.PULL) is None:
            return None
        if not (pairing.partner_receives and (first or pairing.lacks_something)):
            return False
        done = await run(Role.PUSH)
        if done is None:
            return None
        self._last[pairing] = done
        if done.stuck and first and not self._dry_run:
            # Files that changed after the scan could not be sent as they were announced.
            await asyncio.gather(folder.keeper.retry_and_rescan(), return_exceptions=True)
        return receives and done.has_news

    async def _exchange(self, pairing: Pairing, attempt: Callable[[], Awaitable[Done]]) -> Done | None:
        """Until nothing is left to other exchanges, which a daemon may be running at the same time."""
        delay, failing_since = _POLL_SECONDS, None
        while True:
            try:
                done, failing_since = await attempt(), None
                if self._dry_run:
                    self._foretold.files_changed += done.files
                    self._foretold.bytes_changed += done.size
                if not done.waiting:
                    return done
            except SyncdError as error:
                failing_since = failing_since or time.monotonic()
                if not is_passing(error) or time.monotonic() - failing_since > _PATIENCE_SECONDS:
                    if isinstance(error, LinkError) or not pairing.refusal:
                        self._problems.append(Remark(pairing.folder.name, f"{pairing.name}: {error}"))
                    return None
            await asyncio.sleep(delay)
            delay = min(2 * delay, 2)
            while pairing.is_busy:
                await asyncio.sleep(_POLL_SECONDS)

    async def _await_caller(self, peer: Peer, folder: Folder) -> None:
        """A peer that dials us is asked for an exchange each way, if it is connected."""
        pairing = peer.pairings[folder.name]
        if self._dry_run or not peer.is_connected:
            if not peer.config.address:
                others = folder.mirrors or any(self._node.peers[name].config.address for name in folder.peers)
                message = f"{peer.name} was left out: it has no address here, so it has to dial this device"
                (self._notices if others else self._problems).append(Remark(folder.name, message))
            return
        for _ in range(_MOST_ROUNDS):
            if not await self._callers_round(peer, folder):
                cause = f": {pairing.refusal}" if pairing.refusal else " did not finish an exchange"
                self._problems.append(Remark(folder.name, peer.name + cause))
                return
            done = self._last[pairing] = pairing.delivered or Done()
            if not (
                done.waiting or (done.has_news and folder.config.mode.receives) or pairing.lacks_something
            ):
                return

    @staticmethod
    async def _callers_round(peer: Peer, folder: Folder) -> bool:
        pairing = peer.pairings[folder.name]
        asked = active = time.monotonic()
        pairing.request_send()
        pairing.request_receive()
        while pairing.is_busy or not (
            (pairing.completed["out"] >= asked or not pairing.partner_receives)
            and (pairing.completed["in"] >= asked or not folder.config.mode.receives)
        ):
            active = time.monotonic() if pairing.is_busy else active
            is_idle = time.monotonic() - active > _CALLER_SECONDS
            if pairing.refusal or is_idle or not peer.is_connected or folder.keeper.replica is None:
                return False
            await asyncio.sleep(_POLL_SECONDS)
        return True

    async def _review(self, folder: Folder) -> None:
        for keeper in folder.keepers:
            found = await inspect(folder, keeper)
            self._problems += found.problems
            self._notices += found.notices
            stuck = sum(backlog.stuck for backlog in found.backlogs.values())
            if stuck and not found.problems:
                self._problems.append(Remark(folder.name, f"{stuck} changes cannot be applied yet"))
        for pairing in folder.peers.values():
            if pairing.name in self._reached or pairing in self._last:
                self._problems += remarks_from(pairing, self._last.get(pairing))
                if folder.config.mode.receives:
                    self._problems += problems_on(pairing, pairing.unscanned)
