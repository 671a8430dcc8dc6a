"""The commands that show what syncing did to a folder, and undo it."""

from argparse import Namespace
from collections import Counter
from collections.abc import Iterable
from datetime import datetime

from syncd.cli import output, route
from syncd.cli.output import count, table
from syncd.control import messages
from syncd.node.reports import ConflictReport, FileFacts, VersionReport
from syncd.text import human_bytes


def conflicts(arguments: Namespace) -> None:
    found = route.perform(arguments.config, messages.ListConflicts(arguments.folder), list[ConflictReport])
    lines = [line for conflict in found for line in _conflict_lines(conflict)]
    advice = "Settle each with `syncd resolve FOLDER PATH --keep current`, or `--keep copy`."
    _report(arguments, found, [*lines, advice if found else "No conflicts."])


def resolve(arguments: Namespace) -> None:
    request = messages.Resolve(arguments.folder, arguments.path, arguments.keep)
    settled = route.perform(arguments.config, request, list[ConflictReport])
    _report(arguments, settled, [f"Settled {settled[0].path}. What was not kept is in history."])


def history(arguments: Namespace) -> None:
    request = messages.ListHistory(arguments.folder, arguments.path or b"", arguments.mirror, arguments.limit)
    versions = route.perform(arguments.config, request, list[VersionReport])
    is_cut = len(versions) == arguments.limit
    rows = table([("REPLACED", "SIZE", "PATH"), *_version_rows(versions, is_cut=is_cut)])
    _report(arguments, versions, rows if versions else ["History holds nothing there."])


def restore(arguments: Namespace) -> None:
    request = messages.Restore(arguments.folder, arguments.path, arguments.at, arguments.mirror)
    versions = route.perform(arguments.config, request, list[VersionReport])
    lines = [
        f"Restored {path} ({size}), as it was until {when}." for when, size, path in _version_rows(versions)
    ]
    if arguments.at is None:
        nothing = "Nothing is missing there. To go back to older versions, add --at TIME."
    else:
        nothing = "Nothing there has been replaced or deleted since then."
    _report(arguments, versions, lines or [nothing])


def approve(arguments: Namespace) -> None:
    held = route.perform(arguments.config, messages.Approve(arguments.folder), int)
    line = f"Applied {count(held, 'deletion')}. The files are in history."
    _report(arguments, {"files": held}, [line if held else "No deletions are held."])


def reject(arguments: Namespace) -> None:
    held = route.perform(arguments.config, messages.Reject(arguments.folder), int)
    line = f"Kept {count(held, 'file')}. The next sync sends back what was deleted."
    _report(arguments, {"files": held}, [line if held else "No deletions are held."])


def revert(arguments: Namespace) -> None:
    paths = route.perform(arguments.config, messages.Revert(arguments.folder), int)
    line = (
        f"Reverted {count(paths, 'path')}. Extra files are in history; the next sync fetches what is missing."
    )
    _report(arguments, {"files": paths}, [line if paths else "There are no local changes."])


def reset(arguments: Namespace) -> None:
    roots = route.perform(arguments.config, messages.Reset(arguments.folder, arguments.force), list[str])
    lines = [f"Started a new index for {root}. Nothing was deleted." for root in roots]
    nothing = f"{arguments.folder} is not halted. To start a new index all the same, add --force."
    _report(arguments, {"roots": roots}, lines or [nothing])


def _report(arguments: Namespace, value: object, lines: list[str]) -> None:
    if arguments.json:
        output.say_json(value)
    else:
        output.say(*lines)


def _conflict_lines(conflict: ConflictReport) -> list[str]:
    rows = [
        ("current", *_facts(conflict.current_file), ""),
        ("copy", *_facts(conflict.copy_file), f"from {conflict.device}, at {conflict.copy}"),
    ]
    return [f"{conflict.folder}: {conflict.path}", *table(rows, "  ")]


def _facts(file: FileFacts | None) -> tuple[str, str]:
    if file is None:
        return "deleted", ""
    return _size(file), datetime.fromtimestamp(file.mtime).isoformat(timespec="seconds")


def _size(file: FileFacts) -> str:
    return human_bytes(file.size) if file.kind == "file" else file.kind


def _version_rows(versions: list[VersionReport], *, is_cut: bool = False) -> Iterable[tuple[str, str, str]]:
    """Each time is local, and just precise enough for `--at` to pick that very version."""
    times = [datetime.fromisoformat(version.replaced).astimezone() for version in versions]
    seconds = [time.replace(microsecond=0) for time in times]
    sharing = Counter(zip((version.path for version in versions), seconds, strict=True))
    for version, time, second in zip(versions, times, seconds, strict=True):
        may_share = sharing[version.path, second] > 1 or (is_cut and second == seconds[-1])
        plain = time.replace(tzinfo=None)
        shown = plain if plain.astimezone() == time else time  # An hour repeats when summer time ends.
        yield (
            shown.isoformat(timespec="microseconds" if may_share else "seconds"),
            _size(version.file),
            version.path,
        )
