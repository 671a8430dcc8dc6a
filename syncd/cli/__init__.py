"""The command line."""

import argparse
import asyncio
import logging
import sys
from pathlib import Path

import msgspec

from syncd import config as configuration
from syncd.errors import SyncdError, UsageError


def main() -> None:
    parser = argparse.ArgumentParser(prog="syncd")
    parser.add_argument("verb", nargs="?", choices=["id", "sync"])
    parser.add_argument("--config", type=Path, default=configuration.default_path())
    parser.add_argument("--json", action="store_true")
    arguments = parser.parse_args()
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s")
    try:
        sys.exit(asyncio.run(_run(arguments.verb, arguments.config)))
    except SyncdError as error:
        print(f"syncd: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)


async def _run(verb: str | None, path: Path) -> int:
    from syncd.net.identity import Identity
    from syncd.node.node import node_for_a_command
    from syncd.node.one_pass import sync

    config = configuration.load(path)
    if verb == "id":
        print(Identity.load(config.state_dir).id)
    elif verb == "sync":
        async with node_for_a_command(config) as node:
            report = await sync(node)
        print(msgspec.json.encode(report).decode())
        return not report.in_sync
    else:
        from syncd.daemon import Daemon

        await Daemon(path, config).run()
    return 0
