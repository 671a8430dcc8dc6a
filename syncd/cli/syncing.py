"""`sync`, `pause` and `resume`."""

import sys
from argparse import Namespace
from contextlib import closing

import msgspec

from syncd.cli import output, route
from syncd.cli.output import count
from syncd.cli.progress import Bar
from syncd.cli.status import remark_line
from syncd.control.messages import Event, Pause, Progress, Sync
from syncd.node.reports import ChangeReport, SyncReport
from syncd.text import human_bytes, human_duration


def sync(arguments: Namespace) -> bool:
    lists_changes, changes = arguments.verbose or arguments.dry_run, list[ChangeReport]()
    request = Sync(arguments.folder, arguments.dry_run, lists_changes, sys.stderr.isatty())

    def on_event(event: Event) -> None:
        if isinstance(event, Progress):
            bar.show(event.transfers)
        elif arguments.json:
            changes.extend(event.changes)
        else:
            with bar.lifted():
                output.say(*map(_change_line, event.changes))

    with closing(Bar()) as bar:
        report = route.perform(arguments.config, request, SyncReport, on_event)
    output.warn(*(f"note: {remark_line(notice)}" for notice in report.notices if not arguments.json))
    output.warn(*(f"problem: {remark_line(problem)}" for problem in report.problems))
    if arguments.json:
        output.say_json(msgspec.structs.asdict(report) | ({"changes": changes} if lists_changes else {}))
    else:
        output.say(_summary(report))
    return not report.in_sync


def pause(arguments: Namespace) -> None:
    names = route.perform(arguments.config, Pause(arguments.folder, paused=True), list[str])
    output.say(f"Paused {', '.join(names)}. `syncd resume` goes on." if names else "There are no folders.")


def resume(arguments: Namespace) -> None:
    names = route.perform(arguments.config, Pause(arguments.folder, paused=False), list[str])
    output.say(f"Resumed {', '.join(names)}." if names else "There are no folders.")


def _change_line(change: ChangeReport) -> str:
    towards = f"{'from' if change.direction == 'in' else 'to'} {change.partner}"
    line = f"{change.folder}: {towards}: {change.action} {change.path}{'/' if change.is_directory else ''}"
    if change.methods:
        cost = f"for {human_bytes(change.wire_bytes)} by {'+'.join(change.methods)}"
        return f"{line} ({human_bytes(change.size)}, {cost})"
    return f"{line} ({human_bytes(change.size)})" if change.size else line


def _summary(report: SyncReport) -> str:
    files, changed = count(report.files_changed, "file"), human_bytes(report.bytes_changed)
    if report.dry_run:
        return f"Dry run: {files} would change ({changed}). Nothing was touched."
    wire = report.bytes_sent + report.bytes_received
    line = f"{'In sync' if report.in_sync else 'Not in sync'}: {files} changed"
    line += f" in {human_duration(report.seconds)}"
    if not wire:  # Traffic with a mirror is not counted, and "0 B" would pass for a saving.
        return f"{line} ({changed})"
    line += f"; {human_bytes(wire)} on the wire for {changed} changed"
    is_saving = report.bytes_changed >= 2 * wire
    return f"{line} ({report.bytes_changed / wire:,.0f}x less)" if is_saving else line
