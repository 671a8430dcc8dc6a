"""One process at a time uses a state directory's indexes. The kernel frees the locks of one that dies."""

import fcntl
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from syncd.errors import SyncdError, UsageError


class InUse(SyncdError):
    """A daemon or another command has the indexes open."""


@contextmanager
def _locked(path: Path, refusal: SyncdError) -> Iterator[None]:
    try:
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_CLOEXEC, 0o600)
    except OSError as error:
        raise SyncdError(f"cannot use the state directory {path.parent}: {error.strerror}") from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise refusal from None
        yield
    finally:
        os.close(descriptor)


@contextmanager
def only_daemon(state_dir: Path) -> Iterator[None]:
    refusal = UsageError(
        f"another daemon is using the state directory {state_dir}. Give each its own state_dir"
    )
    with _locked(state_dir / "daemon.lock", refusal):
        yield


@contextmanager
def own_indexes(state_dir: Path) -> Iterator[None]:
    """Raises `InUse` at once. The caller can wait, or ask the daemon instead."""
    with _locked(state_dir / "index.lock", InUse(f"another syncd is using the state directory {state_dir}")):
        yield
