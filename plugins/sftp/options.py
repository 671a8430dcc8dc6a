"""The `[storage.sftp]` table and the `sftp://` URL."""

import getpass
import os
import posixpath
import re
from dataclasses import dataclass
from pathlib import Path

from pydantic import Field, SecretStr, ValidationInfo, field_validator

from syncd.storage import Options

_URL = re.compile(
    r"sftp://(?:(?P<user>[^/:\s]+)@)?(?P<host>[\w.-]+|\[[0-9a-f:.]+\])(?::(?P<port>[0-9]{1,5}))?(?P<path>/.*)",
    re.IGNORECASE | re.DOTALL,
)


class SftpOptions(Options):
    known_hosts: Path = Field(Path("~/.ssh/known_hosts"), validate_default=True)
    private_key: Path | None = None
    passphrase: SecretStr | None = None
    poll_seconds: float = Field(30.0, gt=0, allow_inf_nan=False)

    @field_validator("known_hosts", "private_key")
    @classmethod
    def _anchored(cls, path: Path | None, info: ValidationInfo) -> Path | None:
        """The context is the config file's directory."""
        base = info.context if isinstance(info.context, Path) else Path()
        return path and base / os.path.expanduser(path)


@dataclass(frozen=True)
class Address:
    user: str
    host: str
    port: int
    directory: bytes
    """Absolute, or relative to where the server starts its sessions."""

    @property
    def server(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{self.user}@{host}" + ("" if self.port == 22 else f":{self.port}")

    def url(self, directory: bytes) -> str:
        path = posixpath.normpath(posixpath.join("/~", os.fsdecode(directory)))
        return f"sftp://{self.server}{path}".rstrip("/")


def parse_url(url: str) -> Address:
    # The URL is not repeated in these messages: a wrong one may hold a password.
    match = _URL.fullmatch(url)
    if match is None or "\0" in url:
        raise ValueError(
            "write it as sftp://user@host/directory, sftp://user@host:2222/directory or "
            "sftp://user@host/~/directory; it takes no password, since syncd logs in with a key"
        )
    port = int(match["port"] or 22)
    if not 0 < port < 1 << 16:
        raise ValueError("the port of an sftp:// URL must be between 1 and 65535")
    path = "/" + match["path"].strip("/")
    directory = "." + path[2:] if path == "/~" or path.startswith("/~/") else path
    return Address(
        match["user"] or getpass.getuser(), match["host"].strip("[]").lower(), port, os.fsencode(directory)
    )
