"""Finding and reading the config file, with the standard library alone."""

import os
import re
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from syncd.errors import UsageError
from syncd.text import decode_file, is_unicode, show

MAX_SIZE = 1024 * 1024

Key = tuple[str | int, ...]


class Fault(NamedTuple):
    key: Key
    """Empty for the file as a whole."""
    message: str

    def __str__(self) -> str:
        return f"{spell(self.key)}: {self.message}" if self.key else self.message


class ConfigError(UsageError):
    """One line per fault, giving the file, the key and the fix. Never shows a secret."""

    def __init__(self, path: Path, first: Fault | str, *others: Fault | str) -> None:
        super().__init__("\n".join(f"{show(str(path))}: {fault}" for fault in (first, *others)))


def spell(key: Key) -> str:
    """Such as `folders[1].path`. Entries count from 1, as a reader of the file would."""
    return "".join(f"[{part + 1}]" if isinstance(part, int) else f".{show(part)}" for part in key)[1:]


def default_path() -> Path:
    return _user_directory("XDG_CONFIG_HOME", "~/.config") / "syncd.toml"


def default_state_dir() -> Path:
    return _user_directory("XDG_STATE_HOME", "~/.local/state")


def _user_directory(variable: str, fallback: str) -> Path:
    chosen = os.environ.get(variable, "")
    return Path(chosen if os.path.isabs(chosen) else os.path.expanduser(fallback), "syncd")


def state_dir_of(path: Path) -> Path:
    """What `load(path).state_dir` would be, even while other keys are wrong."""
    table = parse(path, read_text(path))
    try:
        return local_path(table["state_dir"], path.parent) if "state_dir" in table else default_state_dir()
    except ValueError as error:
        raise ConfigError(path, Fault(("state_dir",), str(error))) from None


def local_path(value: object, base: Path) -> Path:
    """The absolute path that `value` names, counted from `base`. Raises ValueError."""
    text = os.fspath(value) if isinstance(value, Path) else value
    if not isinstance(text, str) or not text.strip():
        raise ValueError('write a path in quotes, such as "~/Documents"')
    if "://" in text:
        raise ValueError("write a directory on this machine, not a URL")
    if re.search(r"[\x00-\x1f]|^[A-Za-z]:\\", text):
        raise ValueError("this looks like a Windows path or holds a control character; part directories by /")
    if text != text.strip():
        raise ValueError("remove the spaces around the path, or if they are meant, write ./PATH/")
    if text.startswith("$"):
        raise ValueError("variables are not expanded; write ~ for the home directory, or the whole path")
    expanded = os.path.expanduser(text if isinstance(value, Path) else for_system(text))
    if expanded.startswith("~"):
        raise ValueError("there is no such home directory; write ~/PATH, or the whole path")
    resolved = Path("/")
    for part in (base.absolute() / expanded).parts[1:]:
        # Links are kept as written, but `..` has to leave the directory that a link leads to.
        resolved = Path(os.path.realpath(resolved)).parent if part == ".." else resolved / part
    return resolved


def for_system(text: str) -> str:
    """What makes Python hand the system `text` in UTF-8, whatever the locale."""
    return os.fsdecode(text.encode("utf-8", "surrogateescape"))


def from_system(text: str) -> str:
    return os.fsencode(text).decode("utf-8", "surrogateescape")


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(MAX_SIZE + 1)
    except FileNotFoundError:
        raise ConfigError(
            path, "there is no such file; make it with `syncd init`, or pass --config"
        ) from None
    except OSError as error:
        raise ConfigError(path, f"cannot be read: {error.strerror}") from None
    if len(content) > MAX_SIZE:
        raise ConfigError(path, f"is larger than {MAX_SIZE >> 20} MiB, the most that a config may be")
    return content


def read_text(path: Path) -> str:
    try:
        return decode_file(read_bytes(path))
    except ValueError as error:
        raise ConfigError(path, f"cannot be read: {error}") from None


def parse(path: Path, text: str) -> dict[str, Any]:
    try:
        table = tomllib.loads(text)
    except ValueError as error:
        raise ConfigError(path, f"is not valid TOML: {error}{_syntax_hint(str(error), text)}") from None
    except RecursionError:
        raise ConfigError(path, "is not valid TOML: its values are nested too deeply") from None
    # A comment may be in any code page. In a value, a wrong guess would name another directory.
    if not is_unicode(text) and (keys := list(_legacy_keys(table))):
        fix = "this is in a legacy code page; save the file as UTF-8"
        raise ConfigError(path, *(Fault(key, fix) for key in keys))
    return table


def _legacy_keys(table: dict[str, Any]) -> Iterator[Key]:
    pending: list[tuple[Key, object]] = [((), table)]
    while pending:
        key, value = pending.pop()
        if isinstance(value, dict):
            pending += [((*key, name), inner) for name, inner in reversed(value.items())]
        elif isinstance(value, list):
            pending += [((*key, index), inner) for index, inner in reversed(list(enumerate(value)))]
        elif isinstance(value, str) and not is_unicode(value):
            yield key


def _syntax_hint(complaint: str, text: str) -> str:
    """The likely fix. The line itself is never quoted, as it may hold a secret."""
    lines = text.split("\n")
    position = re.search(r"at line (\d+)", complaint)
    line = lines[int(position[1]) - 1] if position else lines[-1]
    for sign, subject, fix in (
        (
            "Cannot (overwrite|declare)",
            complaint,
            "give each key once, and start each entry [[peers]] or [[folders]]",
        ),
        ("[\u2018\u2019\u201c\u201d\u201e\udc91-\udc94]", line, 'replace the curly quotes with plain " ones'),
        ("[\u00a0\u202f\u3000\u200b\ufeff\udca0]", line, "retype the line: it holds an invisible character"),
        (r"\\", line, "put text that holds a backslash in 'single quotes'"),
        (r"=\s*(True|False|TRUE|FALSE)\b", line, "write true or false in lower case"),
        (r"""=[\s\[]*[^\s"'\[{]""", line, 'put text in "quotes", and write numbers like 1234.5'),
        ("^```", line, "remove this line, which was copied from around an example"),
        (r"^\s*(;|//)", line, "start a comment with #"),
        (r"^\s*\w+\s*:", line, "write key = value"),
    ):
        if re.search(sign, subject):
            return f"; {fix}"
    return ""
