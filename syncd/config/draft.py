"""A config's text while it is being changed."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.items import Array

from syncd.config.explain import suggest
from syncd.config.file import ConfigError, Fault, parse
from syncd.text import is_unicode, show


class Draft:
    """Holds one tomlkit document per table. `kind` is "peers" or "folders" throughout.

    Given the whole file, tomlkit gathers alternating `[[peers]]` and `[[folders]]`, and as it counts the
    comments above a table as part of the one before, they would end up over the wrong tables.
    """

    def __init__(self, path: Path, text: str) -> None:
        parse(path, text)  # for its clearer account of bad syntax
        self._path = path
        self._sections = [tomlkit.parse(section) for section in _split(text)]

    def text(self) -> str:
        return "".join(section.as_string() for section in self._sections).strip("\n") + "\n"

    def entries(self, kind: str) -> list[Any]:
        return [entry for _, entries in self._lists(kind) for entry in entries]

    def names(self, kind: str) -> list[str]:
        return [_plain(entry.get("name", "")) for entry in self.entries(kind)]

    def find(self, kind: str, name: str) -> Any:
        """The last entry of that name."""
        if found := [entry for entry in self.entries(kind) if same_name(entry.get("name"), name)]:
            return found[-1]
        names = self.names(kind)
        fix = suggest(name, names) or f"there are {show(', '.join(names)) or 'none yet'}"
        raise ConfigError(self._path, Fault((kind,), f'none is named "{show(name)}"; {fix}'))

    def add(self, kind: str, entry: dict[str, Any]) -> None:
        lines = tomlkit.dumps(entry)
        if not is_unicode(lines):
            fix = "only UTF-8 fits in a config; rename it, or add a link to it"
            raise ConfigError(self._path, Fault((kind,), fix))
        if isinstance(inline := self._sections[0].get(kind), Array):
            inline.append(entry)
        else:
            gap = "\n" if self._sections[-1].as_string().endswith("\n") else "\n\n"
            self._sections.append(tomlkit.parse(f"{gap}[[{kind}]]\n{lines}"))

    def remove(self, kind: str, name: str) -> None:
        """Comments on lines of their own stay, as they may be about the next table."""
        unwanted = self.find(kind, name)
        for number, entries in list(self._lists(kind)):
            if isinstance(entries, Array):
                del entries[next(index for index, entry in enumerate(entries) if entry is unwanted)]
            elif entries[0] is unwanted:
                rest = "".join(item.as_string() for key, item in unwanted.value.body if key is None)
                self._sections[number] = tomlkit.parse(rest.lstrip("\n"))

    def _lists(self, kind: str) -> Iterator[tuple[int, list[Any]]]:
        for number, section in enumerate(self._sections):
            entries = section.get(kind, [])
            if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
                fix = f"start each entry with a [[{kind}]] line, in double brackets"
                raise ConfigError(self._path, Fault((kind,), fix))
            if entries:
                yield number, entries


def same_name(written: object, name: str) -> bool:
    return isinstance(written, str) and _plain(written) == _plain(name)


def _plain(name: object) -> str:
    return unicodedata.normalize("NFC", str(name).strip())


def _split(text: str) -> Iterator[str]:
    """What comes before the first table, then each table."""
    start = 0
    for header in re.finditer(r"^[ \t]*\[", text, re.MULTILINE):
        try:
            tomllib.loads(text[start : header.start()])
        except tomllib.TOMLDecodeError:
            continue  # the bracket is inside a value that spans lines
        yield text[start : header.start()]
        start = header.start()
    yield text[start:]
