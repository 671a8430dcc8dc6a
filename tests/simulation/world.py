"""One run: a random set of machines, a storm of edits and faults, then calm, and the verdict."""

import os
import random
import tempfile
from collections import Counter
from contextlib import ExitStack
from itertools import combinations
from pathlib import Path
from unittest.mock import patch

from syncd.exchange import packing, sender
from syncd.model.mode import Mode
from syncd.model.paths import is_private
from syncd.replica import intake, repairs, upkeep
from tests.simulation.machine import Machine
from tests.simulation.network import Network
from tests.simulation.person import Person
from tests.simulation.verdict import judge, settle
from tests.simulation.witness import Witness

_RAM_DISK = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None

_SMALL_LIMITS = (
    (intake, "BATCH_FILES", 2),
    (intake, "_pays_for_empty_directories", lambda replica: True),
    (sender, "_INLINE_RECORDS", 1),
    (packing, "MOST_RECORDS", 2),
)
"""Each lets a handful of files take the path that thousands would."""

CHANCES = {
    "dropped message": 0.03,
    "repeated message": 0.02,
    "edit between steps": 0.03,
    "overtaking": 0.03,
    "kill": 0.005,
    "power cut": 0.004,
    "outage": 0.002,
}
"""For each message, or each operation on a storage."""

_WRITES = {"publish", "move", "remove", "make_directory", "set_metadata", "flush", "commit"}
_WRITES_ATTRACT, _STARTS_ATTRACT = 4, 60


def run(seed, trace=lambda line: None):
    """Returns how often each kind of event happened. Raises if a promise was broken."""
    with ExitStack() as stack:
        directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="syncd-", dir=_RAM_DISK)))
        world = World(seed, directory, trace)
        stack.callback(world.close)
        for module, name, value in _SMALL_LIMITS:
            if world.rng.random() < 0.25:
                world.say(f"{name} = {value}")
                stack.enter_context(patch.object(module, name, value))
        world.storm()
        settle(world)
        judge(world)
        return world.counts


class World:
    def __init__(self, seed, directory, trace):
        self.rng, self.directory, self.say = random.Random(seed), directory, trace
        self.witness, self.counts = Witness(), Counter()
        self._now_ns = 1_700_000_000 * 10**9
        self._chances = {}
        self._is_interfering = False
        self.machines = self._make_machines()
        self.network = Network(self)
        self._people = {machine: Person(machine) for machine in self.machines}
        self._editors = self.machines[: self.rng.choice((1, 5, 5, 5, 5, 5))]

    def tick(self, nanoseconds=1000):
        self._now_ns += nanoseconds
        return self._now_ns

    def befalls(self, fault, weight=1):
        happens = fault in self._chances and self.rng.random() < self._chances[fault] * weight
        if happens:
            self.counts[fault] += 1
        return happens

    def storm(self):
        rng = self.rng
        for _ in range(rng.randrange(6)):
            self._edit()
        # Each run leaves some kinds of event out, so that the others get to build on one another.
        self._chances = {fault: chance for fault, chance in CHANCES.items() if rng.random() < 0.6}
        events = {self._edit: 12, self._scan: 5, self._exchange: 12, self._go_on: 5, self._wait: 1}
        rare = {self._partition: 2, self._restart: 2, self._repeat: 1, self._chore: 2, self._forget: 0.5}
        events |= {event: weight for event, weight in rare.items() if rng.random() < 0.5}
        for event in rng.choices(list(events), list(events.values()), k=rng.choice((20, 50, 100))):
            for machine in self.machines:
                if machine.replica is None and rng.random() < 0.5:
                    machine.start()
                    # What a killed daemon left unflushed is still at risk when the next one has scanned it.
                    if machine.replica and self.befalls("power cut", _STARTS_ATTRACT):
                        machine.lose_power()
            event()
        self._chances = {}

    def interfere(self, machine, operation, path):
        """Called just before each operation on a machine's storage, and each commit of its index."""
        if not self._chances or machine.replica is None:
            return
        weight = _WRITES_ATTRACT if operation in _WRITES else 1
        is_visible = path and operation not in ("stage", "write", "finish") and not is_private(path)
        if machine in self._editors and is_visible and self.befalls("edit between steps", weight):
            machine.say(f"is about to {operation} {path.decode()}")
            self._people[machine].edit(self.rng.choice((path, path, path.rpartition(b"/")[0] or None)))
        for fault, strike in (("kill", machine.kill), ("power cut", machine.lose_power)):
            if self.befalls(fault, weight):
                machine.say(f"is about to {operation} {path.decode()}")
                strike()
                return
        if operation != "commit" and self.befalls("outage", weight):
            machine.fail_once()
        if not self._is_interfering and machine.admits_another_thread and self.befalls("overtaking"):
            machine.say(f"is about to {operation} {path.decode()}, when another thread runs")
            self._is_interfering = True
            self.rng.choice((machine.follow_hints, self._go_on, self._exchange))()
            self._is_interfering = False
            machine.say("goes on")

    def close(self):
        for exchange in list(self.network.exchanges):
            exchange.close()
        for machine in self.machines:
            machine.kill()

    def _make_machines(self):
        """A random tree with some more links. Those that write come first, so they are joined directly."""
        rng = self.rng
        names = "ABCDE"[: rng.choice((2, 2, 3, 3, 3, 4, 5))]
        links = {(rng.choice(names[:at]), names[at]) for at in range(1, len(names))}
        density = rng.choice((0, 0.3, 1))
        links |= {pair for pair in combinations(names, 2) if rng.random() < density}
        writers = rng.choice([len(names)] * 4 + [rng.randint(1, len(names))])
        modes = [Mode.TWO_WAY] * writers + [Mode.RECEIVE_ONLY] * (len(names) - writers)
        if writers == 1 and rng.random() < 0.5:
            modes[0] = Mode.SEND_ONLY
        machines = []
        for name, mode in zip(names, modes, strict=True):
            peers = tuple(other for other in names if {(name, other), (other, name)} & links)
            settings = rng.choice(({}, {}, {}, {"history_days": 0}, {"delete_guard_files": 1}))
            self.say(f"{name}: {mode} with {', '.join(peers)} {settings or ''}")
            machines.append(Machine(self, name, mode, peers, **settings))
        return machines

    def _ready(self):
        """One machine that is up, or none."""
        ready = [machine for machine in self.machines if machine.is_ready]
        return self.rng.sample(ready, min(len(ready), 1))

    def _edit(self):
        machine = self.rng.choice(self._editors)
        self._people[machine].edit()
        if machine.is_ready and self.rng.random() < 0.5:
            machine.follow_hints()

    def _scan(self):
        for machine in self._ready():
            if self.rng.random() < 0.2:
                machine.scan(trees={b""})
            elif machine.hints and self.rng.random() < 0.3:
                machine.hints.remove(path := self.rng.choice(sorted(machine.hints)))
                machine.scan(paths={path})
            elif machine.hints:
                machine.follow_hints()

    def _exchange(self):
        lanes = self.network.open_lanes()
        self.rng.shuffle(lanes)
        if lanes:
            self._advance(self.network.begin(next(filter(self.network.is_wanted, lanes), lanes[0])))

    def _go_on(self):
        if waiting := [exchange for exchange in self.network.exchanges if not exchange.is_running]:
            self._advance(self.rng.choice(waiting))

    def _advance(self, exchange):
        self.network.advance(exchange, self.rng.choice((self.rng.randint(1, 12), 200)))

    def _wait(self):
        self.tick(self.rng.choice((1, 3, 100)) * 10**9)

    def _partition(self):
        self.counts["partition"] += 1
        self.network.partition(self.rng.sample(self.machines, self.rng.randrange(len(self.machines))))

    def _restart(self):
        machine = self.rng.choice(self.machines)
        self.rng.choice((machine.stop, machine.kill, machine.lose_power, machine.lose_power))()

    def _repeat(self):
        self.network.repeat_an_offer()

    def _chore(self):
        for machine in self._ready():
            chores = [upkeep.tidy, upkeep.prune_history, repairs.approve]
            chores.append(repairs.reject if machine.mode.announces else repairs.revert)
            if machine.do(chore := self.rng.choice(chores)) != 0 and chore is repairs.reject:
                self.witness.expect_returns()

    def _forget(self):
        machine = self.rng.choice(self.machines)
        self.rng.choice((machine.back_up_index, machine.restore_index, machine.lose_index))()
