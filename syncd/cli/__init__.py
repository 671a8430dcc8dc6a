"""The command line. docs/commands.md is its reference.

`grammar` finds the command, and only then is that command's module imported: start-up time is part of
every `syncd sync`. A command that needs a node gets one through `route`, and writes through `output`.
"""

import gc
import signal
import sys
from importlib import import_module

from syncd.cli import output
from syncd.errors import SyncdError, UsageError

_INTERRUPTED = 128 + signal.SIGINT


def main() -> None:
    # Imports and batches make many objects and few cycles, which the default would walk again and again.
    gc.set_threshold(50_000, 10, 10)
    output.prepare()
    try:
        code = _run(sys.argv[1:])
    except SyncdError as error:
        for line in str(error).split("\n"):
            output.warn(f"syncd: {line}")
        code = 2 if isinstance(error, UsageError) else 1
    except OSError as error:
        output.warn(f"syncd: {error}")
        code = 1
    except KeyboardInterrupt:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        output.warn("syncd: interrupted")
        code = _INTERRUPTED
    gc.freeze()  # Spares the exit its last collections.
    sys.exit(code or output.has_failed())


def _run(words: list[str]) -> int:
    from syncd.cli import grammar

    command, arguments = grammar.parse(words)
    module, _, function = command.runs.partition(":")
    code: int | None = getattr(import_module(f"syncd.cli.{module}"), function)(arguments)
    return int(code or 0)
