"""Closing a replica while other threads are using it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from syncd.errors import SyncdError


class Unavailable(SyncdError):
    """The folder is paused, halted or stopping. It is offered again when it is back."""


class Gate:
    def __init__(self, label: str) -> None:
        self._label = label
        self._changed = threading.Condition()
        self._inside = 0
        self._shut = False

    def check(self) -> None:
        """Long loops call this, so that shutting never waits for long."""
        if self._shut:
            raise Unavailable(f"{self._label} has stopped")

    @contextmanager
    def entered(self) -> Iterator[None]:
        with self._changed:
            self.check()
            self._inside += 1
        try:
            yield
        finally:
            with self._changed:
                self._inside -= 1
                self._changed.notify_all()

    def refuse(self) -> None:
        self._shut = True

    def shut(self) -> None:
        """Let nobody in, and wait for those inside to leave."""
        with self._changed:
            self._shut = True
            self._changed.wait_for(lambda: not self._inside)
