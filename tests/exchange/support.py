"""Two replicas in memory, and a record of what they say to each other."""

import tempfile
from contextlib import closing, contextmanager
from itertools import count
from pathlib import Path
from typing import NamedTuple

from syncd.errors import SyncdError
from syncd.exchange.messages import Records, unpack
from syncd.exchange.packing import unpack_records
from syncd.exchange.receiver import receive_folder
from syncd.exchange.sender import send_folder
from syncd.exchange.session import Session
from syncd.storage.memory import MemoryStorage
from syncd.strings.party import converse
from tests.support.replicas import MemorySite


@contextmanager
def two_sites(directory, *, lasting=True):
    """Unless `lasting`, the indexes are in memory too, which is much faster."""
    home = Path(tempfile.mkdtemp(dir=directory))
    both = MemorySite(home / "a", ["b"], MemoryStorage()), MemorySite(home / "b", ["a"], MemoryStorage())
    for site in both:
        site.reconfigure(clock=count(10**18, 10**6).__next__)
        site.index_path = site.index_path if lasting else None
    try:
        yield both
    finally:
        for site in both:
            site.stop()


def tapped(party, tap):
    """`party`, saying `tap(message)` in place of each message."""
    heard = None
    with closing(party):
        while True:
            try:
                said = party.send(heard)
            except StopIteration as stop:
                return stop.value
            heard = yield None if said is None else tap(said)


def parties(sender, receiver, **session):
    ours, theirs = sender.open(), receiver.open()
    return (
        send_folder(ours, ours.ledgers[receiver.name], Session(**session)),
        receive_folder(theirs, theirs.ledgers[sender.name], Session(**session)),
    )


class Talk(NamedTuple):
    messages: list
    """Those of the exchange itself, without the delta protocol's."""
    size: int
    round_trips: int

    @property
    def kinds(self):
        return [type(message).__name__ for message in self.messages]

    @property
    def paths(self):
        """Of the records that were listed, or else of those that came with the offer."""
        blocks = [message.packed for message in self.messages if isinstance(message, Records)]
        blocks = blocks or [self.messages[0].records or b""]
        return sorted(record.path.decode() for block in blocks for record in unpack_records(block))


def talk(sender, receiver, on_message=lambda message: None, **session):
    messages = []

    def tap(packed):
        try:
            messages.append(unpack(packed))
        except SyncdError:
            return packed
        on_message(messages[-1])
        return packed

    transcript = converse(*(tapped(party, tap) for party in parties(sender, receiver, **session)))
    return Talk(messages, transcript.bits // 8, transcript.round_trips)
