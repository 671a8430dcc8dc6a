"""Where a daemon listens or is dialled."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Self

from syncd.text import show

DEFAULT_PORT = 7340

_FORMS = "write HOST, HOST:PORT or [IPV6]:PORT"
_LABEL = r"[a-z0-9_](?:[a-z0-9_-]{0,61}[a-z0-9_])?"


@dataclass(frozen=True)
class Address:
    host: str
    """A name in lower-case ASCII, or an IP address without brackets."""
    port: int
    """0 asks the system for a free port, when listening."""

    @classmethod
    def parse(cls, text: str, default_port: int = DEFAULT_PORT) -> Self:
        """Raises ValueError, naming the cause."""
        text = text.strip()
        if "/" in text or "@" in text:  # not echoed: a URL may hold a password
            raise ValueError(f"an address has no scheme, user or path; {_FORMS}")
        if bracketed := re.fullmatch(r"\[([^\]]*)\](?::(.*))?", text):
            host, port = _ipv6(bracketed[1]), bracketed[2]
        elif text.count(":") > 1:
            host, port = _ipv6(text), None
            start, _, end = text.rpartition(":")
            if "::" in start and end.isdigit() and len(end) > 3:
                raise ValueError(
                    f"{end} may be a port or part of the address; write [{start}]:{end} or [{text}]"
                )
        else:
            name, colon, digits = text.partition(":")
            host, port = _host(name.strip()), digits if colon else None
        return cls(host, default_port if port is None else _port(port.strip()))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _ipv6(text: str) -> str:
    try:
        if re.fullmatch(r"[0-9A-Fa-f:.]+(%[A-Za-z0-9_.-]+)?", text):
            return str(ipaddress.IPv6Address(text))
    except ValueError:
        pass
    raise ValueError(f'"{show(text)}" is not an IPv6 address; {_FORMS}')


def _host(text: str) -> str:
    if not text:
        raise ValueError(f"the host is missing; {_FORMS}, where 0.0.0.0 listens on every interface")
    if re.fullmatch(r"[0-9.]+", text):
        try:
            return str(ipaddress.IPv4Address(text))
        except ValueError:
            raise ValueError(f'"{text}" is not an IPv4 address; {_FORMS}') from None
    try:
        name = text.lower() if text.isascii() else text.encode("idna").decode()
    except UnicodeError:
        name = ""
    if len(name) > 254 or not re.fullmatch(rf"{_LABEL}(?:\.{_LABEL})*\.?", name):
        raise ValueError(f'"{show(text)}" is not a host name; {_FORMS}')
    return name


def _port(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,5}", text) or int(text) > 65535:
        raise ValueError(f'"{show(text)}" is not a port; write a number up to 65535')
    return int(text)
