"""The bytes of protocol 1. If they change, two releases no longer understand each other."""

import re
from pathlib import Path

import pytest
from blake3 import blake3
from msgspec.msgpack import encode

from syncd.delta import Method
from syncd.exchange import messages as m
from syncd.exchange.packing import unpack_records
from syncd.model.record import Kind, Record, seed_vector
from syncd.net.wire import Greeting, News, Refused, Role, Share, Status, frame_header, refusal_frame
from syncd.replica.batch import Change
from syncd.replica.index import CELLS
from syncd.strings.iblt import RatelessEncoder
from tests.net.plain_client import cells_of

PAGE = (Path(__file__).parents[2] / "docs/protocol.md").read_text()
HASH = blake3(b"hi\n").digest()
RECORD = Record(
    b"hi.txt", Kind.FILE, 3, 1_700_000_000 * 10**9, 0o644, HASH, seed_vector(Kind.FILE, HASH), "a"
)

MESSAGES = {
    "96 01 07 c4083132333435363738 c0 00 c0": m.Offer(7, b"12345678", None, 0, None),
    "99 01 07 c4083132333435363738 c4083837363534333231 02 c400 c2 c3 c3": m.Offer(
        7, b"12345678", b"87654321", 2, b"", receives=False, itemize=True, dry_run=True
    ),
    "91 02": m.WantLog(),
    "91 03": m.WantAll(),
    "93 04 05 c40163": m.Cells(5, b"c"),
    "92 05 20": m.MoreCells(32),
    "93 06 c40162 c3": m.Records(b"b", last=True),
    "97 07 09 c40168 c3 01 02 810003": m.Fetch(9, b"h", True, files_left=1, bytes_left=2, starts={0: 3}),
    "93 08 9101 9102": m.Fetched(gone=(1,), unreadable=(2,)),
    "92 09 91 96 c40161 a56d6f766564 c2 01 91a56c6f63616c 02": m.Applied(
        [Change(b"a", "moved", is_directory=False, size=1, methods=(Method.LOCAL,), wire_bytes=2)]
    ),
    "91 0a": m.Done(),
    "99 0a 01 02 81a469626c7401 c3 03 04 05 9192c40161a178": m.Done(
        1, 2, {Method.IBLT: 1}, has_news=True, waiting=3, held=4, stuck=5, problems=((b"a", "x"),)
    ),
    "92 0b c40161": m.Request(b"a"),
    "92 0c 98 c40161 02 00 ff 05 c40162 91920701 a178": m.Found(
        Record(b"a", Kind.SYMLINK, size=0, mtime_ns=-1, mode=5, content=b"b", vector=((7, 1),), author="x")
    ),
}


def from_the_page(row):
    return re.search(rf"^\| {row} \| `(.*)` \|$", PAGE, re.MULTILINE)[1]


@pytest.mark.parametrize("golden", MESSAGES)
def test_messages_are_read_and_written(golden):
    assert m.unpack(bytes.fromhex(golden)) == MESSAGES[golden]
    # Whether trailing defaults are written is free, so only the fields that are there are compared.
    assert m.pack(MESSAGES[golden])[1:].startswith(bytes.fromhex(golden)[1:])


def test_later_fields_are_skipped():
    assert m.unpack(bytes.fromhex("93 05 20 a178")) == m.MoreCells(32)


def test_frames():
    assert [frame_header(size).hex() for size in (0, 63, 64, 8 << 20)] == ["00", "7e", "8001", "80808008"]
    assert refusal_frame(Refused(503, "no")) == b"\x09\x01\xf7no"


def test_greetings_and_news():
    assert encode(Greeting(1, "v", "n", 2, {"f": Share(False, "u")}, ["f"])) == (
        b"\x86\xa8protocol\x01\xa7version\xa1v\xa4name\xa1n\xa5epoch\x02"
        b"\xa7folders\x81\xa1f\x82\xa8receives\xc2\xabunavailable\xa1u\xa6rescan\x91\xa1f"
    )
    assert encode(News(["f"], ["g"])) == b"\x82\xa4pull\x91\xa1f\xa4push\x91\xa1g"


def test_the_test_vectors_of_the_page():
    assert RECORD.vector == ((int(from_the_page("Seed replica")), 1),)
    assert unpack_records(bytes.fromhex(from_the_page("Plain block"))) == [RECORD]
    cell = bytes.fromhex(from_the_page("Its cell: key, checksum"))
    places = from_the_page("Where, of the first 16").split()
    expected = b"".join(cell if str(place) in places else bytes(12) for place in range(16))
    assert RatelessEncoder(CELLS, RECORD.key).take(16) == expected


def test_cells_follow_the_formula_of_the_page():
    keys = [blake3(bytes([n])).digest(8) for n in range(100)]
    assert RatelessEncoder(CELLS, b"".join(keys)).take(2000) == cells_of(keys, 2000)


def test_the_page_lists_every_status_role_and_message():
    rows = [f"| {status:d} |" for status in Status] + [f"POST /v1/{role}/" for role in Role]
    rows += [f"| {kind.__struct_config__.tag} | {kind.__name__} |" for kind in m.Message.__subclasses__()]
    assert [row for row in rows if row not in PAGE] == []
