"""The secrets that open the dashboard: one for everything, and one for a scraper, which can only read."""

import os
import re
import secrets
import tempfile
from contextlib import suppress
from pathlib import Path

from syncd.errors import SyncdError, UsageError
from syncd.net.address import Address
from syncd.text import show

DASHBOARD = "dashboard.token"
METRICS = "metrics.token"

_LOOPBACK_OF = {"0.0.0.0": "127.0.0.1", "::": "::1"}


def link(state_dir: Path, address: Address) -> str:
    """The token is in the fragment, which a browser sends to no server and puts in no Referer."""
    if address.port == 0:
        raise UsageError(f"the dashboard at {address} has no fixed port to link to; give it one")
    return f"{url(address)}#token={load(state_dir, DASHBOARD)}"


def url(address: Address) -> str:
    return f"http://{Address(_LOOPBACK_OF.get(address.host, address.host), address.port)}/"


def load(state_dir: Path, name: str) -> str:
    """Made on first use."""
    file = state_dir / name
    try:
        if not file.exists():
            _create(file)
        content = file.read_bytes().strip()
        if file.stat().st_mode & 0o077:  # as a restore from a backup may leave it
            file.chmod(0o600)
    except OSError as error:
        raise SyncdError(f"cannot use {show(str(file))}: {error.strerror}") from None
    if not re.fullmatch(rb"[A-Za-z0-9_-]{32,256}", content):
        raise SyncdError(f"{show(str(file))} holds no token. Delete it, and a new one is made")
    return content.decode()


def accepts(state_dir: Path, name: str, offered: str) -> bool:
    """The file is read each time, so that deleting it revokes the token at once."""
    try:
        return offered.isascii() and secrets.compare_digest(offered, load(state_dir, name))
    except SyncdError:
        return False


def _create(file: Path) -> None:
    """Whole or not at all, with mode 0600. If the daemon and a command race, both read the winner's."""
    file.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=file.parent, prefix=".token") as draft:
        draft.write(secrets.token_urlsafe(32) + "\n")
        draft.flush()
        os.fsync(draft.fileno())
        with suppress(FileExistsError):
            os.link(draft.name, file)
