"""`status`: the verdict, then what stands in its way, then the details."""

import time
from argparse import Namespace
from collections.abc import Iterator

from syncd.cli import output, route
from syncd.cli.output import count, table
from syncd.control.messages import GetStatus
from syncd.node.reports import FolderStatus, PeerStatus, Remark, Status, Transfer
from syncd.text import human_bytes, human_duration

_HELD_SHOWN = 5


def status(arguments: Namespace) -> bool:
    report = route.perform(arguments.config, GetStatus(), Status)
    if arguments.json:
        output.say_json(report)
    else:
        output.say(*_lines(report))
    return not report.in_sync


def remark_line(remark: Remark) -> str:
    return ": ".join(filter(None, (remark.folder, remark.path, remark.message)))


def _lines(report: Status) -> Iterator[str]:
    yield _verdict(report)
    for title, lines in {
        "Problems": [f"  {remark_line(problem)}" for problem in report.problems],
        "Notes": [f"  {remark_line(notice)}" for notice in report.notices],
        "Transfers": table(map(_transfer_row, report.transfers), "  "),
        "Folders": [line for folder in report.folders for line in _folder_lines(folder)],
        "Peers": table((_peer_row(peer, report.running) for peer in report.peers), "  "),
    }.items():
        if lines:
            yield from ("", title, *lines)


def _verdict(report: Status) -> str:
    folders = report.folders
    if not folders:
        return "In sync, but there is no folder yet. Add one with `syncd folder add PATH`."
    if report.in_sync:
        files, size = sum(folder.files for folder in folders), sum(folder.size for folder in folders)
        line = f"In sync: {count(len(folders), 'folder')}, {count(files, 'file')}, {human_bytes(size)}."
        if conflicts := sum(folder.conflicts for folder in folders):
            line += f" {count(conflicts, 'conflict')} to settle."
        if alone := [folder.name for folder in folders if not folder.partners]:
            line += f" Copied nowhere: {', '.join(alone)}."
        return line if report.running else f"{line} No daemon is running."
    behind = ", ".join(folder.name for folder in folders if not folder.in_sync)
    if report.problems:
        return f"Not in sync: {behind}. {count(len(report.problems), 'problem')}."
    return f"Not in sync yet: {behind}. The daemon is at work, and there is nothing to do."


def _folder_lines(folder: FolderStatus) -> Iterator[str]:
    facts = [folder.mode, folder.state]
    if folder.state == "ready":
        facts[1:] = count(folder.files, "file"), human_bytes(folder.size)
    if folder.waiting:
        facts.append(f"{count(folder.waiting, 'change')} waiting")
    yield f"  {folder.name}  {folder.path}  ({', '.join(facts)})"
    partners = ((("mirror " if one.is_mirror else "") + one.name, one.state) for one in folder.partners)
    yield from table(partners, "    ")
    yield from (f"    deletion held: {path}" for path in folder.held_paths[:_HELD_SHOWN])
    if folder.held_deletions > _HELD_SHOWN:
        yield f"    and {folder.held_deletions - _HELD_SHOWN:,} more"


def _transfer_row(transfer: Transfer) -> tuple[str, ...]:
    return (
        f"{transfer.folder} {'from' if transfer.direction == 'in' else 'to'} {transfer.partner}",
        f"{transfer.files_done:,} of {count(transfer.files_total, 'file')}",
        f"{human_bytes(transfer.bytes_done)} of {human_bytes(transfer.bytes_total)}",
        transfer.path,
    )


def _peer_row(peer: PeerStatus, running: bool) -> tuple[str, ...]:
    address = peer.address or "dials us"
    if not running:
        return peer.name, address
    state = "connected" if peer.connected else "offline"
    if peer.last_seen and not peer.connected:
        state += f", seen {human_duration(time.time() - peer.last_seen)} ago"
    traffic = f"{human_bytes(peer.bytes_sent)} sent, {human_bytes(peer.bytes_received)} received"
    return peer.name, address, state, traffic
