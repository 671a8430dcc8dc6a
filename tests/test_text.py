import json
import os
import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from syncd.text import decode_file, human_bytes, human_duration, is_unicode, show, unshow


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("café 写真.txt".encode(), "café 写真.txt"),
        (b"a\nb\r\t", r"a\nb\r\t"),
        (b"\x1b[2J\x7f", r"\x1b[2J\x7f"),
        (b"caf\xe9", r"caf\xe9"),
        ("caf\udce9", r"caf\xe9"),
        (rb"caf\xe9", r"caf\\xe9"),
        ("a\u202egpj.exe", r"a\xe2\x80\xaegpj.exe"),
        ("\x9b\u2028", r"\xc2\x9b\xe2\x80\xa8"),
        ("\ud800", r"\xed\xa0\x80"),
    ],
)
def test_show_escapes_only_what_could_mislead(name, shown):
    assert show(name) == shown


CHARACTERS = st.integers(0, 0x10FFFF).map(lambda code: chr(code).encode("utf-8", "surrogatepass"))
PIECES = st.binary(max_size=3) | CHARACTERS | st.sampled_from([b"\\", b"x41", b"n"])


@settings(derandomize=True, deadline=None)
@given(st.lists(PIECES).map(b"".join))
def test_every_name_prints_and_comes_back(name):
    shown = show(name)
    assert not any(unicodedata.category(character).startswith("C") for character in shown)
    assert unshow(json.loads(json.dumps(shown, ensure_ascii=False).encode())) == name


def test_unshow_takes_raw_arguments():
    assert unshow(os.fsdecode(b"caf\xe9\n")) == b"caf\xe9\n"
    assert unshow("a\\b\\xZ\\") == b"a\\b\\xZ\\"


@pytest.mark.parametrize(
    ("n", "shown"),
    [
        (0, "0 B"),
        (1023, "1023 B"),
        (1536, "1.5 KiB"),
        (2**20 - 1, "1.0 MiB"),
        (120 * 2**20, "120 MiB"),
        (-2048, "-2.0 KiB"),
        (2**71, "2048 EiB"),
    ],
)
def test_human_bytes(n, shown):
    assert human_bytes(n) == shown


@pytest.mark.parametrize(
    ("seconds", "shown"),
    [
        (-1, "0 ms"),
        (0.04, "40 ms"),
        (0.9999, "1.0 s"),
        (42.3, "42 s"),
        (59.9, "1 min"),
        (200, "3 min 20 s"),
        (3599.9, "1 h"),
        (86399, "1 d"),
        (52 * 3600, "2 d 4 h"),
    ],
)
def test_human_duration(seconds, shown):
    assert human_duration(seconds) == shown


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_files_read_alike_however_saved(encoding, mark, newline):
    text = "naïve\n写真一覧表の控え\n"
    assert decode_file((mark + text.replace("\n", newline)).encode(encoding)) == text


def test_a_legacy_code_page_is_kept_for_the_caller_to_judge():
    text = decode_file("café\r\n".encode("cp1252"))
    assert text == "caf\udce9\n"
    assert not is_unicode(text)
    assert is_unicode("café")


def test_a_carriage_return_inside_a_line_is_data():
    assert decode_file(b"Icon\r\r\nx\n") == "Icon\r\nx\n"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("abc".encode("utf-16")[:-1], "damaged UTF-16"),
        (b"*.tmp\n" + "*.bak\r\n".encode("utf-16-le"), "mixes encodings"),
        (b"abc\n" + "build\r\n".encode("utf-16-le") * 9, "mixes encodings"),
        (bytes(64), "NUL"),
    ],
)
def test_what_is_not_text_is_refused(content, cause):
    with pytest.raises(ValueError, match=cause):
        decode_file(content)
