"""`check`, `get` and `distance`. They open no index, so they run beside a daemon without asking it."""

import os
import re
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from syncd import config as configuration
from syncd.cli import output, route, values
from syncd.cli.output import count, table
from syncd.errors import SyncdError, UsageError
from syncd.text import human_bytes, is_unicode, show

if TYPE_CHECKING:
    from syncd.node.one_file import Remote

_REMOTE = re.compile(r"([^/:]+):/?([^/]+)/(.+)", re.DOTALL)


def check(arguments: Namespace) -> bool:
    from syncd.node.check import Check, check

    config = configuration.load(arguments.config)
    checks = [
        Check("config", True, f"{show(str(arguments.config))} is valid"),
        *route.with_node(config, check),
    ]
    failed = sum(not one.ok for one in checks)
    if arguments.json:
        output.say_json({"ok": not failed, "checks": checks})
    else:
        output.say(*table(("ok" if one.ok else "FAILED", f"{one.subject}: {one.message}") for one in checks))
        output.say(f"{count(failed, 'check')} failed." if failed else "All is well.")
    return failed > 0


def get(arguments: Namespace) -> None:
    from syncd.node.one_file import get

    remote, basis = _remote(arguments.source), Path(arguments.basis) if arguments.basis else None
    if not arguments.dest or (arguments.dest.endswith("/") and not os.path.isdir(arguments.dest)):
        raise UsageError(f"there is no directory '{show(arguments.dest)}'")
    config = configuration.load(arguments.config)
    report = route.with_node(config, lambda node: get(node, remote, Path(arguments.dest), basis))
    if arguments.json:
        output.say_json(report)
    else:
        wire = human_bytes(report.bytes_sent + report.bytes_received)
        output.say(f"Wrote {report.path}: {wire} on the wire for {human_bytes(report.size)}.")


def distance(arguments: Namespace) -> None:
    from syncd.strings.distance import MAX_LENGTH, edit_distance

    ours = _read(arguments.a, MAX_LENGTH)
    if os.path.lexists(arguments.b) or not _REMOTE.fullmatch(arguments.b):
        found = edit_distance(ours, _read(arguments.b, MAX_LENGTH), arguments.method)
    else:
        from syncd.node.one_file import distance_to

        config, remote = configuration.load(arguments.config), _remote(arguments.b)
        found = route.with_node(config, lambda node: distance_to(node, ours, remote, arguments.method))
    if arguments.json:
        output.say_json(found)
    else:
        method = f"{found.method}, which gave way to sending the files" if found.sent_whole else found.method
        output.say(str(found.distance))
        output.warn(f"by {method}: {count(found.bits, 'bit')} in {count(found.rounds, 'round')}")


def _remote(word: str) -> "Remote":
    from syncd.node.one_file import Remote

    match = _REMOTE.fullmatch(word)
    if not (match and is_unicode(values.text(match[1] + match[2]))):
        raise UsageError(f"write a peer's file as PEER:FOLDER/PATH, which {show(word)} is not")
    return Remote(values.name(match[1]), values.name(match[2]), values.path(match[3]))


def _read(path: str, limit: int) -> bytes:
    try:
        with open(path, "rb") as file:
            content = file.read(limit + 1)
    except OSError as error:
        raise UsageError(f"cannot read {show(path)}: {error.strerror}") from None
    if len(content) > limit:
        raise SyncdError(
            f"{show(path)} is larger than the limit of {human_bytes(limit)} for an edit distance"
        )
    return content
