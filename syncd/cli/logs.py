"""The log: one line per event on standard error, as text or as JSON."""

import logging
import os
import sys
import time

from syncd.cli import output

_PRIORITIES = {logging.CRITICAL: 2, logging.ERROR: 3, logging.WARNING: 4}
"""As syslog numbers them, and as journald reads them from a line's prefix."""


class _Lines(logging.Handler):
    def __init__(self, style: str) -> None:
        super().__init__()
        self.style = style

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        trace = logging.Formatter().formatException(record.exc_info) if record.exc_info else ""
        if self.style == "json":
            output.warn(_as_json(record, message, trace))
            return
        if self.style == "command":
            prefix = "syncd: "
        elif self.style == "journal":
            prefix = f"<{_PRIORITIES.get(record.levelno, 6)}>"
        else:
            prefix = time.strftime("%Y-%m-%d %H:%M:%S ", time.localtime(record.created))
            prefix += f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        output.warn(prefix + message, *trace.splitlines())


def for_a_command() -> None:
    _install("command", logging.WARNING)


def for_the_daemon(log_format: str) -> None:
    _install("journal" if log_format == "text" and _goes_to_journal() else log_format, logging.INFO)


def _install(style: str, level: int) -> None:
    """What libraries say below an error is about single connections, and the engine reports those itself."""
    logging.basicConfig(handlers=[_Lines(style)], level=logging.ERROR, force=True)
    for ours in ("syncd", "syncd_plugins"):
        logging.getLogger(ours).setLevel(level)


def _goes_to_journal() -> bool:
    """The variable is inherited, so it counts only if it names our own standard error."""
    status = os.fstat(sys.stderr.fileno())
    return os.environ.get("JOURNAL_STREAM") == f"{status.st_dev}:{status.st_ino}"


def _as_json(record: logging.LogRecord, message: str, trace: str) -> str:
    import json
    from datetime import UTC, datetime

    moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
    event = {"time": moment, "level": record.levelname.lower(), "message": output.printable(message)}
    return json.dumps(event | ({"traceback": trace} if trace else {}))
