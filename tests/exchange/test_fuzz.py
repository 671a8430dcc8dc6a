"""Whatever arrives, only a refusal comes out, and an honest exchange afterwards still works."""

import random
from contextlib import suppress
from itertools import count

import pytest
from blake3 import blake3
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.msgpack import decode, encode

from syncd.exchange.messages import Offer, Records, unpack
from syncd.exchange.packing import pack_records, unpack_records
from syncd.model.record import Kind, fault_in_record
from syncd.net.wire import Deframer, Refused, decode_greeting, frame_header
from syncd.strings.party import ProtocolError, converse
from tests.exchange.support import parties, talk, tapped, two_sites
from tests.net.plain_client import Entry, block_of, entries_in, file_entry
from tests.support.replicas import sync

FUZZ = settings(derandomize=True, deadline=None, database=None, max_examples=100)

EDGES = [0, 1, 2, 3, -1, 255, 4097, 2**31, 2**50, 2**63 - 1, 2**63, 2**64 - 1, -(2**63)]
SCALARS = st.sampled_from([*EDGES, None, True, False, 0.5, "", "whole", "\x1b\n"]) | st.binary(max_size=33)
VALUES = st.recursive(
    SCALARS,
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(SCALARS, inner, max_size=2),
    max_leaves=6,
)


def assert_fit_to_log(error):
    assert str(error).isprintable()
    assert len(str(error)) < 5000


@FUZZ
@given(st.lists(st.binary(max_size=200), max_size=6), st.integers(1, 50))
def test_frames_survive_any_cutting(messages, step):
    body, deframer = b"".join(frame_header(len(message)) + message for message in messages), Deframer()
    assert [
        one for at in range(0, len(body), step) for one in deframer.feed(body[at : at + step])
    ] == messages
    deframer.end()


def test_a_frame_may_be_dripped_byte_by_byte():
    message, deframer = random.Random(1).randbytes(5000), Deframer()
    body = frame_header(len(message)) + message
    assert [one for byte in body for one in deframer.feed(bytes([byte]))] == [message]


def deframe(body):
    deframer = Deframer()
    list(deframer.feed(body))
    deframer.end()


@pytest.mark.parametrize("decoder", [deframe, unpack, unpack_records, decode_greeting])
@FUZZ
@given(
    st.binary(max_size=40)
    | st.builds(lambda tag, rest: encode([tag, *rest]), st.integers(0, 13), st.lists(VALUES, max_size=4))
    | st.builds(lambda kind, rest: kind + encode(rest), st.sampled_from([b"\0", b"\1"]), VALUES)
    | st.dictionaries(st.sampled_from(["name", "epoch", "folders", "rescan"]), VALUES).map(
        lambda fields: encode({"protocol": 1} | fields)
    )
)
def test_a_decoder_raises_only_refusals(decoder, data):
    try:
        decoder(data)
    except (ProtocolError, Refused) as error:
        assert_fit_to_log(error)


@FUZZ
@given(st.sampled_from(Entry._fields), VALUES)
def test_a_record_that_is_let_in_can_be_passed_on(field, value):
    with suppress(ProtocolError):
        records = unpack_records(block_of([file_entry(b"a", b"x")._replace(**{field: value})]))
        [block] = pack_records(records)
        assert entries_in(block)[0].key == records[0].key


def diverge(a, b, agreement):
    """Leaves `a` with one change of each kind for `b`."""
    text = random.Random(1).randbytes(3000)
    for name in range(12):
        a.put(f"d/{name}", b"file %d" % name)
    a.put("edited", text)
    a.scan()
    b.scan()
    if agreement != "none":
        talk(a, b)
    a.put("edited", text[:1000] + b"edit" + text[1000:])
    a.put("new", b"new")
    a.delete("d/0")
    a.storage.user.rename(b"d/1", b"moved")
    a.storage.user.chmod(b"d/2", 0o600)
    a.storage.user.symlink(b"link", b"new")
    a.scan()
    if agreement == "lost":
        b.replica.doubt_peers()
    b.put("own", b"only here")
    b.scan()


def damaged(packed, choose):
    """With bytes changed, or more often with one field changed, which gets further."""
    how = choose(st.sampled_from(["field", "field", "field", "flip", "cut", "extend"]))
    with suppress(ProtocolError):
        message = unpack(packed)
        if how == "field":
            fields = decode(packed)
            place = {Offer: 5, Records: 1}.get(type(message))
            if place and fields[place] and choose(st.integers(0, 3)):
                fields[place] = damaged_block(fields[place], choose)
            else:
                at = choose(st.integers(0, len(fields) - 1))
                fields[at] = choose(like(fields[at]))
            return encode(fields)
    at = choose(st.integers(0, max(len(packed) - 1, 0)))
    if how == "cut":
        return packed[:at]
    return packed[:at] + bytes([choose(st.integers(0, 255))]) + packed[at + (how != "extend") :]


def damaged_block(block, choose):
    entries = entries_in(block)
    at, field = choose(st.integers(0, len(entries) - 1)), choose(st.sampled_from(Entry._fields))
    others = [getattr(entry, field) for entry in entries] + (
        [b"own", b"new/a", b"d"] if field == "path" else []
    )
    entries[at] = entries[at]._replace(**{field: choose(st.sampled_from(others) | like(others[at]))})
    return block_of(entries)


def like(value):
    if isinstance(value, bool):
        return st.just(not value)
    if isinstance(value, bytes):
        return st.binary(min_size=len(value), max_size=len(value)) if len(value) < 300 else st.just(value[1:])
    return st.sampled_from(EDGES) if isinstance(value, int) else VALUES


def assert_index_is_true(site):
    """Of what it says of the storage."""
    for page in site.replica.index.everything():
        for row in page:
            assert fault_in_record(row.record) is None
            if row.record.kind is Kind.FILE:
                content = site.storage.user.read(row.path)
                assert (row.record.size, row.record.content) == (len(content), blake3(content).digest())


@pytest.mark.parametrize("liar", [0, 1], ids=["sender", "receiver"])
@settings(FUZZ, max_examples=50)
@given(st.sampled_from(["none", "kept", "lost"]), st.integers(0, 4), st.data())
def test_a_damaged_exchange_leaves_both_replicas_sound(tmp_path_factory, liar, agreement, victim, data):
    with two_sites(tmp_path_factory.getbasetemp(), lasting=False) as (a, b):
        diverge(a, b, agreement)
        before, both, said = a.tree(), list(parties(a, b, itemize=True)), count()
        both[liar] = tapped(both[liar], lambda one: damaged(one, data.draw) if next(said) == victim else one)
        try:
            converse(*both)
        except ProtocolError as error:
            assert_fit_to_log(error)
        assert a.tree() == before
        for site in (a, b):
            assert not site.replica.claimed
            assert_index_is_true(site)
        # The liar comes back honest, as another replica: its old words would otherwise be held against it.
        b.replica.ledgers["a"].received(0, None)
        a.put("afterwards", b"still works")
        sync(a, b)
        assert b.get("afterwards") == b"still works"
        assert b"only here" in [*b.files().values(), *dict(b.history()).values()]
        if liar:
            assert a.tree() == b.tree()
