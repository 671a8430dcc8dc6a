"""A folder's `on_change` command."""

import asyncio
import logging
import os
import signal
from contextlib import suppress

from syncd.text import show

log = logging.getLogger("syncd")


class Hook:
    """One run at a time. Paths that change meanwhile go to the next."""

    def __init__(self, folder: str, command: tuple[str, ...], root: str) -> None:
        self._folder, self._command, self._root = folder, command, root
        self._paths: dict[bytes, None] = {}
        self._running: asyncio.Task[None] | None = None
        self.failure: str | None = None

    def add(self, paths: list[bytes]) -> None:
        self._paths.update(dict.fromkeys(paths))
        if self._running is None or self._running.done():
            self._running = asyncio.create_task(self._drain())

    async def finish(self) -> None:
        if self._running:
            await self._running

    async def stop(self) -> None:
        if self._running and self._running.cancel():
            await asyncio.gather(self._running, return_exceptions=True)

    async def _drain(self) -> None:
        while self._paths:
            paths, self._paths = self._paths, {}
            self.failure = await self._run(b"".join(_line(path) for path in paths))
            if self.failure:
                log.warning("%s: %s", self._folder, self.failure)

    async def _run(self, lines: bytes) -> str | None:
        try:
            process = await asyncio.create_subprocess_exec(
                *self._command,
                stdin=asyncio.subprocess.PIPE,
                stdout=2,  # Standard output may be carrying `--json`.
                cwd=self._root if os.path.isabs(self._root) else None,
                env={**os.environ, "SYNCD_FOLDER": self._folder, "SYNCD_PATH": self._root},
                start_new_session=True,
            )
        except OSError as error:
            return f"cannot run the on_change command {show(self._command[0])}: {error.strerror}"
        try:
            await process.communicate(lines)
        except asyncio.CancelledError:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)
            raise
        return (
            f"the on_change command exited with status {process.returncode}" if process.returncode else None
        )


def _line(path: bytes) -> bytes:
    """A name with a line break in it must not pass for two paths."""
    return (show(path).encode() if b"\n" in path or b"\r" in path else path) + b"\n"
