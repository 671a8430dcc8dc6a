"""Genomes in lines of one width, as `syncd get` moves them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from syncd.delta import fasta
from syncd.strings.party import ProtocolError, converse, listen
from tests.delta.harness import Collector, Memory, message, play
from tests.delta.samples import bases, edited, in_lines, prose
from tests.support.devices import Device

OLD = bases(300_000)
NEW = edited(OLD, 20).replace(b"\n", b"N")


def fetch(old, new):
    def sender():
        return (yield from fasta.send(Memory(new), (yield from listen()), lambda: None))

    sink = Collector(0, [])
    return converse(fasta.receive(len(new), Memory(old), sink, 1), sender()), bytes(sink.data)


@pytest.mark.parametrize("width, line_break", [(70, b"\n"), (60, b"\n"), (80, b"\r\n")])
def test_an_insertion_costs_nothing_for_the_line_breaks_that_it_moves(width, line_break):
    new = in_lines(NEW[:100_000], width, line_break) + in_lines(NEW[100_000:], width, line_break)
    talk, got = fetch(in_lines(OLD), new)
    assert talk.first.complete
    assert got == new
    assert talk.bits // 8 < 3000


@given(st.lists(st.sampled_from([b"\n", b"\r\n", b"\r", b">", b"A", b"C" * 70])), st.booleans())
def test_any_ending_is_wrapped_as_it_was(ending, crlf):
    data = in_lines(OLD[:70_000], 70, b"\r\n" if crlf else b"\n") + b"".join(ending[:50])
    assert b"".join(fasta.wrap(bytes(fasta.unwrap(Memory(data)).data), len(data))) == data


@pytest.mark.parametrize("new", [b"", b">", prose(5000), b">" + b"\n" * 5000, b">one line\n" + OLD])
def test_another_kind_of_file_is_declined_before_anything_is_written(new):
    talk, got = fetch(in_lines(OLD), new)
    assert (talk.first, talk.second, got) == (None, None, b"")


def test_a_large_or_unreadable_file_is_not_unwrapped(monkeypatch):
    assert fasta.unwrap(Memory(in_lines(OLD), reads_left=1)) is None
    monkeypatch.setattr(fasta, "MAX_SIZE", len(OLD))
    assert fasta.unwrap(Memory(in_lines(OLD))) is None


@pytest.mark.parametrize(
    "unwrapped", [message(2), message(0, 10**9, 0), message(0, 2, 50), message(0, 1, 9, b"A"), message(0, 0)]
)
def test_a_form_that_does_not_fit_the_size_is_refused(unwrapped):
    with pytest.raises(ProtocolError):
        list(fasta.wrap(unwrapped, 100))


def test_a_form_larger_than_its_file_is_refused():
    with pytest.raises(ProtocolError, match="unwrapped size"):
        play(fasta.receive(100, Memory(in_lines(OLD)), Collector(0, []), 1), [message(101)])


def test_a_spoilt_form_costs_a_retry(monkeypatch):
    monkeypatch.setattr(fasta.InMemory, "write", lambda self, data: self.data.extend(b"\7" * len(data)))
    assert not fetch(in_lines(OLD), in_lines(NEW))[0].first.complete


def test_get_fetches_a_genome_for_the_cost_of_the_difference(tmp_path):
    a, b = Device(tmp_path / "a"), Device(tmp_path / "b")
    a.dials(b), a.write_config()
    b.put("genome", in_lines(NEW)), b.put("notes", prose(5000))
    (held := tmp_path / "held").write_bytes(in_lines(OLD))
    b.start()
    try:
        report = a.json("get", "b:f/genome", tmp_path, "--basis", held)
        a.json("get", "b:f/notes", tmp_path, "--basis", held)
    finally:
        b.stop()
    assert (tmp_path / "genome").read_bytes() == in_lines(NEW)
    assert (tmp_path / "notes").read_bytes() == prose(5000)
    assert report["bytes_sent"] + report["bytes_received"] < len(NEW) // 25
