"""Exchanges in flight, a message at a time, over links that break."""

from collections import deque
from concurrent.futures import Executor, Future

from syncd.exchange.messages import Busy
from syncd.exchange.receiver import receive_folder
from syncd.exchange.sender import send_folder
from syncd.exchange.session import Session
from syncd.replica.intake import is_due
from syncd.strings.party import ProtocolError
from tests.simulation.witness import Violation


class Procrastinator(Executor):
    """Stands for the thread that applies one batch during the next, at its slowest."""

    def submit(self, work, *arguments):
        future = Future()
        future.result = lambda: work(*arguments)
        return future


class End:
    """One party of an exchange."""

    def __init__(self, machine, party):
        self.machine, self.replica, self.party = machine, machine.replica, party
        self.unheard = deque()
        self.is_listening = self.has_finished = False

    @property
    def is_alive(self):
        return self.party is not None and self.machine.replica is self.replica

    @property
    def can_run(self):
        return self.is_alive and (not self.is_listening or bool(self.unheard))

    def run(self):
        """Returns what it says, if anything."""
        party, self.party = self.party, None
        with self.machine.working():
            try:
                said = party.send(self.unheard.popleft() if self.is_listening else None)
            except StopIteration:
                self.has_finished = True
                return None
            self.party, self.is_listening = party, said is None
            return said

    def close(self):
        if self.party:
            self.party.close()
            self.party = None


class Exchange:
    def __init__(self, network, number, sender, receiver):
        self.lane, self.is_running = (sender, receiver), False
        self._network, self._world = network, network.world
        self._name = f"exchange {number} ({sender.name} to {receiver.name})"
        self._is_cut = self._is_garbled = self._has_offered = False
        ours, theirs = sender.replica, receiver.replica
        sending, receiving = Session(on_sent=self._moved), Session(on_changes=self._moved)
        receiving.executor = Procrastinator() if number % 2 else None
        self._ends = (
            End(sender, send_folder(ours, ours.ledgers[receiver.name], sending)),
            End(receiver, receive_folder(theirs, theirs.ledgers[sender.name], receiving)),
        )
        self._say("begins")

    def step(self):
        """Run one party up to its next message, or end the exchange if neither can run."""
        if not (runnable := [end for end in self._ends if end.can_run]):
            if all(end.is_alive for end in self._ends) and not (self._is_cut or self._is_garbled):
                raise Violation(f"stuck: both sides of {self._name} wait for a message")
            self.close()
            return
        end = self._world.rng.choice(runnable)
        self.is_running = True
        try:
            said = end.run()
        except (Busy, ProtocolError) as error:
            if not (isinstance(error, Busy) or self._is_garbled):
                raise
            self._say(f"fails: {error}")
            return
        finally:
            self.is_running = False
        if said is not None:
            self._carry(said, self._ends[end is self._ends[0]])

    def cut(self):
        """Neither side knows yet, and what is on its way may still arrive."""
        self._say("is cut")
        self._is_cut = True

    def replace_sender(self, offer):
        """An old offer comes again, with nobody behind it."""
        self._say("is an old offer")
        self._has_offered = True
        self._ends[0].close()
        self._ends[1].unheard.append(offer)

    def close(self):
        for end in self._ends:
            end.close()
        self._network.exchanges.remove(self)
        if all(end.has_finished for end in self._ends):
            self._say("ends")
        else:
            self._say("is abandoned")
            self._network.owed.add(self.lane)

    def _carry(self, message, listener):
        self._network.bytes_sent += len(message)
        if not self._has_offered:
            self._has_offered = True
            self._network.offers.append((self.lane, message))
        if self._is_cut:
            return
        if self._world.befalls("dropped message"):
            self.cut()  # Nothing overtakes a lost message on a stream.
            return
        listener.unheard.append(message)
        if self._world.befalls("repeated message"):
            self._say("repeats a message")
            self._is_garbled = True
            listener.unheard.append(message)

    def _moved(self, changes):
        for change in changes:
            self._network.changes += 1
            self._world.counts["conflict copy"] += change.verb == "conflict"
            self._say(f"{change.verb} {change.path.decode()}")

    def _say(self, what):
        self._world.say(f"{self._name}: {what}")


class Network:
    def __init__(self, world):
        self.world = world
        by_name = {machine.name: machine for machine in world.machines}
        pairs = [(one, by_name[name]) for one in world.machines for name in one.peers]
        self.lanes = [(sender, receiver) for sender, receiver in pairs if receiver.mode.receives]
        self.exchanges, self.offers = [], []
        self.owed = set()
        """The lanes where a daemon would try again, or start with an exchange after connecting."""
        self.bytes_sent = self.changes = 0
        self._island, self._begun = set(), 0

    def open_lanes(self):
        return [
            lane
            for lane in self.lanes
            if all(machine.is_ready for machine in lane) and not self._is_severed(lane)
        ]

    def is_wanted(self, lane):
        """Whether daemons would start an exchange by themselves."""
        sender, receiver = lane
        return (
            lane in self.owed
            or sender.replica.ledgers[receiver.name].has_news
            or is_due(receiver.replica, receiver.replica.ledgers[sender.name])
        )

    def begin(self, lane):
        self.owed.discard(lane)
        self._begun += 1
        self.exchanges.append(exchange := Exchange(self, self._begun, *lane))
        return exchange

    def advance(self, exchange, steps=10_000):
        for _ in range(steps):
            if exchange not in self.exchanges:
                return
            exchange.step()

    def repeat_an_offer(self):
        lanes = self.open_lanes()
        if offers := [(lane, offer) for lane, offer in self.offers if lane in lanes]:
            lane, offer = self.world.rng.choice(offers)
            self.begin(lane).replace_sender(offer)

    def greet(self, machine):
        """It has started, and its peers learn so."""
        for sender, receiver in self.lanes:
            if machine in (sender, receiver):
                self.owed.add((sender, receiver))

    def partition(self, island):
        """Cut these machines off from the rest, in place of any that were."""
        self.world.say(f"cut off: {[machine.name for machine in island]}")
        self._island = set(island)
        for exchange in self.exchanges:
            if self._is_severed(exchange.lane):
                exchange.cut()

    def _is_severed(self, lane):
        return (lane[0] in self._island) != (lane[1] in self._island)
