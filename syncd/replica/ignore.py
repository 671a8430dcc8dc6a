"""Which paths a folder leaves alone, with git's semantics.

Each source of rules becomes a tree of `_Node`s, one edge per directory in a pattern. A directory's state is
the nodes that its path reaches, worked out from its parent's state and cached. A query then matches only the
last name, and nothing backtracks across directories: the work is at most path length times rule length.
"""

import re
from collections.abc import Iterable, Iterator, Sequence

from syncd.replica.ignore_pattern import Glob, Pattern, parse
from syncd.text import decode_file, is_unicode

MAX_FILE_SIZE = 256 * 1024
MAX_PATTERN_SIZE = 1024

_RULE_FILES = (b".gitignore", b".syncdignore")  # within one directory, the later outranks the earlier
_WHEN_UNREADABLE = (b"*", *(b"!/" + name for name in _RULE_FILES))
_CACHED_DIRECTORIES = 4096

# A rank orders all patterns: source first, then line. Its lowest bit is set if the pattern ignores.
_SOURCE_SHIFT = 32
_CONFIG_SOURCE = 1 << 24  # above every file, so that no peer's rule can undo the owner's


class _Names:
    """Finds the highest rank among globs. Those that must end in another byte are never tried."""

    def __init__(self, ranks: dict[Glob, int]) -> None:
        groups: dict[int | None, list[Glob]] = {}
        for glob in sorted(ranks, key=ranks.__getitem__, reverse=True):
            groups.setdefault(glob.last_byte, []).append(glob)
        searches = {
            last_byte: (
                re.compile(b"|".join(glob.expression + rb"\Z()" for glob in globs), re.DOTALL).match,
                [0, *(ranks[glob] for glob in globs)],
            )
            for last_byte, globs in groups.items()
        }
        self._open_ended = [searches.pop(None)] if None in searches else []
        self._by_last_byte = {last: [search, *self._open_ended] for last, search in searches.items()}

    def outrank(self, best: int, name: bytes) -> int:
        for match, ranks in self._by_last_byte.get(name[-1], self._open_ended):
            if ranks[1] > best and (found := match(name)):
                best = max(best, ranks[found.lastindex or 0])
        return best


class _Node:
    """The patterns of one source that begin with the same directories."""

    __slots__ = ("_edge", "_names", "children", "is_deep", "ranks")

    def __init__(self, is_deep: bool = False) -> None:
        self.is_deep = is_deep
        """Reached through `**`, so it holds for every directory below as well."""
        self.children: dict[Glob | None, _Node] = {}
        self.ranks: tuple[dict[Glob, int], dict[Glob, int]] = ({}, {})
        """The patterns that end here: for files, and for directories."""
        self._names: list[_Names | None] = [None, None]
        self._edge: re.Pattern[bytes] | None = None

    def add(self, pattern: Pattern, rank: int) -> None:
        node = self
        for glob in pattern.parents:
            if glob is not None or not node.is_deep:
                node = node.children.setdefault(glob, _Node(is_deep=glob is None))
        for ranks in node.ranks[pattern.directories_only :]:
            ranks[pattern.name] = rank

    def names(self, is_directory: bool) -> _Names:
        """Compiled on first use. Two threads may both do that, to the same effect."""
        names = self._names[is_directory] = self._names[is_directory] or _Names(self.ranks[is_directory])
        return names

    def enter(self, name: bytes) -> Iterator["_Node"]:
        if self.is_deep:
            yield self
        for glob, child in self.children.items():
            if glob and glob.last_byte in (None, name[-1]):
                child._edge = child._edge or re.compile(glob.expression, re.DOTALL)
                if child._edge.fullmatch(name):
                    yield child


class _Directory:
    """The rules in force in one directory."""

    __slots__ = ("for_directories", "for_files", "nodes")

    def __init__(self, reached: list[_Node]) -> None:
        self.nodes = {*reached, *(node.children[None] for node in reached if None in node.children)}
        self.for_files = [node.names(False) for node in self.nodes if node.ranks[False]]
        self.for_directories = [node.names(True) for node in self.nodes if node.ranks[True]]

    def ignores(self, name: bytes, is_directory: bool) -> bool:
        best = 0
        for names in self.for_directories if is_directory else self.for_files:
            best = names.outrank(best, name)
        return best & 1 == 1


_EXCLUDED = _Directory([])


class IgnoreRules:
    """Any number of threads may query while one loads. Paths are relative to the folder's root."""

    def __init__(self, patterns: Sequence[str], gitignore: bool) -> None:
        """Raises ValueError for a malformed pattern."""
        self.file_names = frozenset(_RULE_FILES if gitignore else _RULE_FILES[1:])
        self.problems: dict[bytes, str] = {}
        """What is wrong with each rule file that has a fault. Replaced on change, never altered."""
        parsed = [_parse_line(pattern.encode("utf-8", "surrogateescape")) for pattern in patterns]
        self._configured = [_tree(parsed, _CONFIG_SOURCE)] if any(parsed) else []
        self._files: dict[bytes, _Node] = {}
        self._directories: dict[bytes, _Directory] = {}

    def load(self, path: bytes, content: bytes | None) -> None:
        """Set the rule file at `path`, or drop it with None. A name not in `file_names` has no effect.

        Bad content never raises: it shows in `problems`. The first `MAX_FILE_SIZE` + 1 bytes are enough.
        """
        name = path.rpartition(b"/")[2]
        if name not in self.file_names:
            return
        patterns, problem = _read(content or b"")
        if any(patterns):
            self._files[path] = _tree(patterns, 2 * path.count(b"/") + _RULE_FILES.index(name))
        else:
            self._files.pop(path, None)
        # Last, and a new dictionary: a query under way can only put stale states in the old one.
        self._directories = {}
        if problem or path in self.problems:
            self.problems = {file: text for file, text in {**self.problems, path: problem}.items() if text}

    def ignores(self, path: bytes, is_directory: bool) -> bool:
        """Whether `path`, or a directory above it, is ignored. A symlink is not a directory."""
        if not (self._files or self._configured) or not path:
            return False
        parent, _, name = path.rpartition(b"/")
        directory = self._directories.get(parent) or self._reach(parent)
        return directory is _EXCLUDED or directory.ignores(name, is_directory)

    def _reach(self, path: bytes) -> _Directory:
        cache = self._directories
        if len(cache) > _CACHED_DIRECTORIES:
            cache.clear()
        names = []
        while (directory := cache.get(path)) is None and path:
            path, _, name = path.rpartition(b"/")
            names.append(name)
        if directory is None:
            directory = cache[b""] = _Directory(self._configured + self._files_in(b""))
        for name in reversed(names):
            path = path + b"/" + name if path else name
            if directory is _EXCLUDED or directory.ignores(name, True):
                cache[path] = _EXCLUDED
                return _EXCLUDED
            reached = [child for node in directory.nodes for child in node.enter(name)]
            reached += self._files_in(path + b"/")
            if set(reached) != directory.nodes:
                directory = _Directory(reached)
            cache[path] = directory
        return directory

    def _files_in(self, prefix: bytes) -> list[_Node]:
        return [tree for name in self.file_names if (tree := self._files.get(prefix + name))]


def check_pattern(pattern: str) -> str:
    """`pattern`, unless it is malformed: then a ValueError names the cause."""
    if "\n" in pattern:
        raise ValueError("it holds a line break; make each pattern its own item of the list")
    _parse_line(pattern.encode("utf-8", "surrogateescape"))
    return pattern


def _parse_line(line: bytes) -> Pattern | None:
    if len(line) > MAX_PATTERN_SIZE and not line.startswith(b"#"):
        raise ValueError(f"it is longer than {MAX_PATTERN_SIZE} bytes")
    return parse(line)


def _tree(patterns: Iterable[Pattern | None], source: int) -> _Node:
    root = _Node()
    for number, pattern in enumerate(patterns, 1):
        if pattern:
            root.add(pattern, source << _SOURCE_SHIFT | number << 1 | (not pattern.negated))
    return root


def _read(content: bytes) -> tuple[list[Pattern | None], str]:
    """A rule file's patterns, and its first fault if it has one."""
    try:
        if len(content) > MAX_FILE_SIZE:
            raise ValueError(f"it is larger than {MAX_FILE_SIZE // 1024} KiB")
        text = decode_file(content)
    except ValueError as error:
        # Ignoring too much deletes nothing; ignoring too little would send what was meant to stay here.
        return list(
            map(parse, _WHEN_UNREADABLE)
        ), f"its directory is not synced until this is mended: {error}"
    patterns = []
    problem = ""
    for number, line in enumerate(text.removesuffix("\r").split("\n"), 1):
        raw = line.encode("utf-8", "surrogateescape")
        try:
            patterns.append(_parse_line(raw))
            if patterns[-1] and not is_unicode(line):
                patterns.append(parse(raw.decode("cp1252", "replace").encode()))
                problem = (
                    problem or f"line {number} is not UTF-8 and was read as Windows-1252; save it as UTF-8"
                )
        except ValueError as error:
            problem = problem or f"line {number} matches nothing: {error}"
    return patterns, problem
