"""Which requests are let in, and what a browser may do with the answers."""

import ipaddress
import socket
from pathlib import Path

from aiohttp import hdrs, web

from syncd.control.dashboard import token
from syncd.net.address import Address

_POLICY = (
    "default-src 'none'",
    "script-src 'self'",
    "style-src 'self'",
    "img-src 'self'",
    "connect-src 'self'",
    "base-uri 'none'",
    "form-action 'none'",
    "frame-ancestors 'none'",
    # With no policy to make trusted types, the browser refuses to parse any string as markup.
    "require-trusted-types-for 'script'",
    "trusted-types 'none'",
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
    "Cache-Control": "no-store",
    "Server": "syncd",
}


class Guard:
    """Each check raises the refusal, which names no folder or peer."""

    def __init__(self, address: Address, state_dir: Path) -> None:
        self._state_dir = state_dir
        machine = socket.gethostname().lower()
        short = machine.partition(".")[0]
        self._names = {"localhost", address.host.rstrip("."), machine, short, f"{short}.local"}

    def check_host(self, request: web.Request) -> None:
        """Another site can point its own name at this address. Any port will do, for a tunnel's sake."""
        try:
            host = Address.parse(request.headers.get(hdrs.HOST, "")).host.rstrip(".")
            if host not in self._names:
                ipaddress.ip_address(host)
        except ValueError:
            raise web.HTTPForbidden(
                text="unknown Host. Use an IP address, localhost, or this machine's host name"
            ) from None

    def check_origin(self, request: web.Request) -> None:
        own = f"http://{request.headers.get(hdrs.HOST, '')}".lower()
        if any(origin.lower() != own for origin in request.headers.getall(hdrs.ORIGIN, ())):
            raise web.HTTPForbidden(text="foreign Origin. Only the dashboard's own page may ask")

    def check_token(self, request: web.Request, *names: str) -> None:
        """Never a cookie: a browser would send that to every other port of this host."""
        scheme, _, offered = request.headers.get(hdrs.AUTHORIZATION, "").partition(" ")
        if scheme.lower() != "bearer" or not any(
            token.accepts(self._state_dir, name, offered.strip()) for name in names
        ):
            raise web.HTTPUnauthorized(
                text=f"send `Authorization: Bearer TOKEN`, with the token in {names[0]} in the state_dir",
                headers={hdrs.WWW_AUTHENTICATE: 'Bearer realm="syncd"'},
            )


async def add_headers(_: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
