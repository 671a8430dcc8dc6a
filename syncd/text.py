"""Names and quantities as people read them, and text files as people save them."""

import codecs
import re

_SHORT_ESCAPES = {"\\": "\\\\", "\n": "\\n", "\r": "\\r", "\t": "\\t"}
_SHORT_MEANINGS = {escape.encode(): plain.encode() for plain, escape in _SHORT_ESCAPES.items()}
_ESCAPE = rb"\\(?:[\\nrt]|x[0-9a-fA-F]{2})"
_RAW_BYTES = range(0xDC80, 0xDD00)  # where "surrogateescape" keeps bytes that are not UTF-8

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def show(name: bytes | str) -> str:
    r"""`name` as printable Unicode, safe in a log, JSON or a terminal. `unshow` reverses it.

    The escapes are `\\`, `\n`, `\r`, `\t`, and `\xNN` for each byte of anything else that does not print.
    """
    text = name.decode("utf-8", "surrogateescape") if isinstance(name, bytes) else name
    if text.isprintable() and "\\" not in text:
        return text
    return "".join(map(_show_character, text))


def _show_character(character: str) -> str:
    if character in _SHORT_ESCAPES:
        return _SHORT_ESCAPES[character]
    if character.isprintable():
        return character
    errors = "surrogateescape" if ord(character) in _RAW_BYTES else "surrogatepass"
    return "".join(f"\\x{byte:02x}" for byte in character.encode("utf-8", errors))


def unshow(text: str) -> bytes:
    """The name that `show` or a command line gave as `text`. A backslash that starts no escape is kept."""
    return re.sub(_ESCAPE, _unescape, text.encode("utf-8", "surrogateescape"))


def _unescape(escape: re.Match[bytes]) -> bytes:
    return _SHORT_MEANINGS.get(escape[0]) or bytes([int(escape[0][2:], 16)])


def human_bytes(n: float) -> str:
    """Such as `512 B`, `1.5 KiB` or `120 MiB`."""
    if abs(n) < 1023.5:
        return f"{n:.0f} B"
    for unit in ("KiB", "MiB", "GiB", "TiB", "PiB", "EiB"):  # noqa: B007
        n /= 1024
        if abs(n) < 1023.5:
            break
    return f"{n:.1f} {unit}" if abs(n) < 99.95 else f"{n:.0f} {unit}"


def human_duration(seconds: float) -> str:
    """Such as `40 ms`, `2.5 s`, `3 min 20 s` or `2 d 4 h`. A negative span reads as none."""
    if seconds < 0.9995:
        return f"{max(0, seconds) * 1000:.0f} ms"
    if seconds < 9.95:
        return f"{seconds:.1f} s"
    if seconds < 59.5:
        return f"{seconds:.0f} s"
    if seconds < 3599.5:
        return _two_units(round(seconds), 60, "min", "s")
    if seconds < 86400 - 30:
        return _two_units(round(seconds / 60), 60, "h", "min")
    return _two_units(round(seconds / 3600), 24, "d", "h")


def _two_units(count: int, ratio: int, large: str, small: str) -> str:
    whole, rest = divmod(count, ratio)
    return f"{whole} {large} {rest} {small}" if rest else f"{whole} {large}"


def decode_file(content: bytes) -> str:
    """The text of a file in UTF-8, UTF-16 or UTF-32, without a byte-order mark, its lines ending in LF.

    A legacy code page does not say which it is, so its bytes are kept as surrogate escapes for the caller to
    judge; see `is_unicode`. Raises ValueError, naming the cause, for what is no text at all.
    """
    encoding = _wide_encoding(content)
    try:
        text = content.decode(encoding) if encoding else content.decode("utf-8", "surrogateescape")
    except UnicodeDecodeError as error:
        raise ValueError(f"it is damaged {error.encoding.upper()} text; save it as UTF-8") from None
    if "\0" in text:
        raise ValueError("it holds NUL bytes, so it is not text or mixes encodings; save it as UTF-8")
    text = text.lstrip("\ufeff").removesuffix("\x1a")  # DOS tools end a file with Ctrl-Z
    # Among LFs a lone CR is data: macOS's ignore files use one to name "Icon\r".
    return text.replace("\r\n", "\n") if "\n" in text else text.replace("\r", "\n")


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, the zero bytes of the first line break tell. They must not follow a line in another
    # encoding, as they do once PowerShell's `>>` has appended to a file.
    if b"\0" in content:
        first_break = re.search(b"[\r\n]", content)
        for _, encoding in _MARKS:
            text = content.decode(encoding, "replace")
            if text.isascii() or (first_break and "\ufffd" not in text and _breaks_at(first_break, encoding)):
                return encoding
    return None


def _breaks_at(line_break: re.Match[bytes], encoding: str) -> bool:
    wide = line_break[0].decode().encode(encoding)
    return line_break.string.startswith(wide, line_break.start() - line_break.start() % len(wide))


def is_unicode(text: str) -> bool:
    """Whether `text` is free of escaped bytes that were not UTF-8."""
    return text.isascii() or not any("\ud800" <= character <= "\udfff" for character in text)
