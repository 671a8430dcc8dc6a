"""One paired device. Whichever side can dial drives the exchanges in both directions.

If we dial, a lane runs each exchange when it is requested. If it dials, the request goes into the answer to
its long poll, and it opens the exchange.
"""

import asyncio
import logging
import secrets
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

from syncd import __version__
from syncd.config import PeerConfig
from syncd.errors import SyncdError
from syncd.exchange.messages import MOST_PROBLEMS, Done
from syncd.exchange.session import Session
from syncd.exchange.single import serve_distance, serve_file
from syncd.net.identity import Identity
from syncd.net.line import Line
from syncd.net.wire import PROTOCOL, Greeting, News, Refused, Role, Share, Status
from syncd.node.keeper import State
from syncd.node.lane import Lane, is_passing
from syncd.node.pairing import Pairing
from syncd.node.waiting import sleep_unless, until_one_ends
from syncd.replica.gate import Unavailable
from syncd.strings.party import Party
from syncd.text import show

if TYPE_CHECKING:
    from syncd.net.client import PeerClient

log = logging.getLogger("syncd")

_FIRST_REDIAL, _LONGEST_REDIAL = 0.25, 30.0
_BETWEEN_POLLS = 2.0
"""A peer that dials us counts as connected for this long after its poll was answered."""


class Peer:
    def __init__(
        self, config: PeerConfig, device: str, identity: Identity, line: Line, pairings: dict[str, Pairing]
    ) -> None:
        """`pairings` has the folders that are shared with it, by name."""
        self.config, self.name, self.line, self.pairings = config, config.name, line, pairings
        self.error: str | None = None
        self.last_seen: float | None = None
        self._device, self._identity = device, identity
        self._client: PeerClient | None = None
        self._epoch = secrets.randbits(31)
        self._rescans: dict[str, int] = {}
        self._rescan_wanted = asyncio.Event()
        self._lanes: dict[tuple[Role, str], Lane] = {}
        self._is_linked = False
        self._redial = asyncio.Event()
        self._mail: set[tuple[Role, str]] = set()
        self._mailed = asyncio.Event()
        self._polls, self._polled_until = 0, 0.0
        for name, pairing in pairings.items():
            pairing.request_send = partial(self._request, Role.PUSH, name)
            pairing.request_receive = partial(self._request, Role.PULL, name)

    @property
    def is_connected(self) -> bool:
        return self._is_linked or self.is_polling

    @property
    def is_polling(self) -> bool:
        return self._polls > 0 or time.monotonic() < self._polled_until

    @property
    def folder_count(self) -> int:
        return len(self.pairings)

    @property
    def client(self) -> "PeerClient":
        from syncd.net.client import PeerClient  # aiohttp is slow to import, and a mirror needs none.

        if self.config.address is None:
            raise SyncdError(f"{self.name} has no address in the config, so it cannot be dialled")
        self._client = self._client or PeerClient(
            self._identity, self.config.id, self.config.address, self.line
        )
        return self._client

    async def close(self) -> None:
        if self._client:
            await self._client.close()

    # When we dial

    async def run(self) -> None:
        """Stay linked until cancelled."""
        delay = _FIRST_REDIAL
        while True:
            self._redial.clear()
            try:
                await self.hello()
                linked = time.monotonic()
                try:
                    await self._drive()
                finally:
                    self._epoch = secrets.randbits(31)  # So that it drops the exchanges that we left.
                    delay = _FIRST_REDIAL if time.monotonic() - linked > 1 else delay
            except Exception as error:
                if str(error) != self.error:
                    log.warning("%s: %s", self.name, error, exc_info=not isinstance(error, SyncdError))
                self.error = str(error)
            await self.close()
            await sleep_unless(self._redial, delay)
            delay = min(1.5 * delay, _LONGEST_REDIAL)

    async def hello(self, rescan: Iterable[str] = (), *, only_looking: bool = False) -> Greeting:
        greeting = self._greeting()
        greeting.rescan, greeting.epoch = list(rescan), None if only_looking else greeting.epoch
        answer = await self.client.hello(greeting)
        self._take_in(answer)
        for name in answer.folders.keys() & set(greeting.rescan):
            self.pairings[name].unscanned = answer.folders[name].problems
        return answer

    async def exchange(
        self, role: Role, folder: str, on_noted: Callable[[], None] = lambda: None, *, dry_run: bool = False
    ) -> Done:
        pairing = self.pairings[folder]
        replica = await (pairing.source() if role is Role.PUSH else pairing.folder.keeper.ready())
        session = Session(dry_run=dry_run, link_rate=self.line.rate, on_noted=on_noted)
        party = (pairing.sender if role is Role.PUSH else pairing.receiver)(replica, session)
        try:
            return await self.client.exchange(role, folder, party)
        except SyncdError as error:
            if not (is_passing(error) or isinstance(error, Unavailable)):
                pairing.refusal = str(error)
            raise
        finally:
            self.last_seen = time.time()

    async def _drive(self) -> None:
        self._lanes = {
            (role, name): Lane(f"{name}: {self.name}", partial(self.exchange, role, name))
            for name in self.pairings
            for role in (Role.PUSH, Role.PULL)
        }
        log.info("%s: connected at %s", self.name, self.config.address)
        self._is_linked, self.error, self._rescans = True, None, {}
        try:
            for role, name in self._lanes:
                self._request(role, name)
            await until_one_ends(
                self._poll(), self._rescan_when_asked(), *(lane.run() for lane in self._lanes.values())
            )
        finally:
            self._is_linked = False
            for role, name in self._lanes:  # Its link to us may still be up.
                self._request(role, name)

    async def _poll(self) -> None:
        while True:
            asked = time.monotonic()
            news = await self.client.poll()
            self.last_seen = time.time()
            for role, names in ((Role.PULL, news.pull), (Role.PUSH, news.push)):
                for name in self.pairings.keys() & set(names):
                    self._request(role, name)
            if news.rescan:
                self._rescans |= {name: news.rescan[name] for name in self.pairings.keys() & news.rescan}
                self._rescan_wanted.set()
            if not (news.pull or news.push or news.rescan):
                await asyncio.sleep(asked + 1 - time.monotonic())

    async def _rescan_when_asked(self) -> None:
        """`syncd sync` on the other side waits for our greeting."""
        while await self._rescan_wanted.wait():
            self._rescan_wanted.clear()
            asked, self._rescans = self._rescans, {}
            greeting = await self._greeting_after_rescan(asked)
            greeting.epoch = None
            for name, number in asked.items():
                greeting.folders[name].rescanned = number
            await self.client.hello(greeting)

    def _request(self, role: Role, folder: str) -> None:
        """`role` is ours: PUSH to send."""
        pairing = self.pairings[folder]
        if not (pairing.partner_receives if role is Role.PUSH else pairing.folder.config.mode.receives):
            return
        if self._is_linked:
            self._lanes[role, folder].request()
        else:
            self._mail.add((role, folder))
            self._mailed.set()

    # When it dials

    async def greet(self, greeting: Greeting) -> Greeting:
        if greeting.epoch is not None:
            self._take_in(greeting)
            self._mail.clear()  # It starts with an exchange each way.
            self._redial.set()
        for name, pairing in self.pairings.items():
            if (share := greeting.folders.get(name)) and share.rescanned:
                pairing.rescans_done = min(share.rescanned, pairing.rescans_asked)
                pairing.unscanned = share.problems
            elif greeting.epoch is not None:
                pairing.rescans_told = pairing.rescans_done
        return await self._greeting_after_rescan(greeting.rescan)

    def ask_for_rescan(self, folder: str) -> None:
        self.pairings[folder].rescans_asked += 1
        self._mailed.set()

    async def wait_for_news(self, seconds: float) -> News:
        if not self.is_connected:
            log.info("%s: connected", self.name)
        self._polls += 1
        try:
            if not (self._mail or self._untold_rescans()):
                self._mailed.clear()
                await sleep_unless(self._mailed, seconds)
        except asyncio.CancelledError:
            if self._polls == 1 and not self._is_linked:
                log.info("%s: disconnected", self.name)
            self._polled_until = 0
            raise
        finally:
            self._polls, self.last_seen = self._polls - 1, time.time()
        self._polled_until = time.monotonic() + _BETWEEN_POLLS
        mail, self._mail, rescans = sorted(self._mail), set(), self._untold_rescans()
        for name, number in rescans.items():
            self.pairings[name].rescans_told = number
        return News(
            pull=[name for role, name in mail if role is Role.PUSH],
            push=[name for role, name in mail if role is Role.PULL],
            rescan=rescans,
        )

    def _untold_rescans(self) -> dict[str, int]:
        return {
            name: p.rescans_asked for name, p in self.pairings.items() if p.rescans_asked > p.rescans_told
        }

    async def answer(self, role: Role, folder: str) -> Party[object]:
        pairing = self.pairings.get(folder)
        if pairing is None:
            raise Refused(
                Status.NOT_FOUND, f"{self._device} does not share a folder {show(folder[:100])} with you"
            )
        if role is Role.PUSH and not pairing.folder.config.mode.receives:
            raise Refused(Status.NOT_FOUND, f"{folder} is send-only on {self._device}")
        keeper, session = pairing.folder.keeper, Session(link_rate=self.line.rate)
        replica = await (pairing.source() if role is Role.PULL else keeper.ready())
        self.last_seen = time.time()
        if role is Role.PUSH:
            return pairing.receiver(replica, session)
        if role is Role.PULL:
            return pairing.sender(replica, session)
        return keeper.guard(replica, (serve_file if role is Role.GET else serve_distance)(replica, session))

    # Either way

    def _greeting(self) -> Greeting:
        shares = {}
        for name, pairing in self.pairings.items():
            keeper = pairing.folder.keeper
            away = keeper.state in (State.HALTED, State.PAUSED)
            shares[name] = Share(pairing.folder.config.mode.receives, keeper.absence if away else None)
            shares[name].empty = keeper.replica is not None and not keeper.replica.index.totals.records
        return Greeting(PROTOCOL, __version__, self._device, self._epoch, shares)

    async def _greeting_after_rescan(self, folders: Iterable[str]) -> Greeting:
        problems, room = {}, MOST_PROBLEMS
        for name in self.pairings.keys() & set(folders):
            folder = self.pairings[name].folder
            with suppress(SyncdError):  # The greeting says why.
                await folder.keeper.retry_and_rescan(rescan=folder.config.mode.announces)
            if folder.config.mode.announces and (replica := folder.keeper.replica):
                problems[name] = replica.problems.items()[: max(room, 1)]
                room -= len(problems[name])
        greeting = self._greeting()
        for name, found in problems.items():
            greeting.folders[name].problems = tuple((path[-200:], reason[-200:]) for path, reason in found)
        return greeting

    def _take_in(self, greeting: Greeting) -> None:
        self.last_seen = time.time()
        for name, pairing in self.pairings.items():
            share = greeting.folders.get(name)
            pairing.partner_receives = share is None or share.receives
            pairing.is_shared = share is not None
            pairing.partner_was_empty = share is not None and share.empty
            if share is None:
                pairing.refusal = f"folder not shared: add {self._device} to the peers of {name} there"
            else:
                pairing.refusal = share.unavailable and str(Refused.from_peer(0, share.unavailable.encode()))
