"""The routes, what each of them requires, and the listening socket."""

import ipaddress
import logging
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from importlib.resources import files
from pathlib import Path

from aiohttp import hdrs, web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler

from syncd.control.dashboard import api, token
from syncd.control.dashboard.guard import Guard, add_headers
from syncd.errors import SyncdError
from syncd.net.address import Address
from syncd.node.keeper import State
from syncd.node.node import Node

log = logging.getLogger("syncd")

_LARGEST_BODY = 64 << 10
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_PAGE = {
    file.name: file for file in files(f"{__package__}.page").iterdir() if Path(file.name).suffix in _TYPES
}


@asynccontextmanager
async def serving(current_node: Callable[[], Node], address: Address, state_dir: Path) -> AsyncIterator[None]:
    for name in (token.DASHBOARD, token.METRICS):
        token.load(state_dir, name)
    app = _Routes(current_node, Guard(address, state_dir)).application()
    runner = web.AppRunner(
        app, access_log=None, logger=_server_log, auto_decompress=False, shutdown_timeout=0.1
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, address.host, address.port).start()
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise SyncdError(
                f"cannot serve the dashboard on {address}: {cause}. Set `dashboard` to another address"
            ) from None
        url = token.url(Address(address.host, runner.addresses[0][1]))
        log.info("dashboard at %s; `syncd dashboard` prints the link that opens it", url)
        if not all(ipaddress.ip_address(bound[0]).is_loopback for bound in runner.addresses):
            log.warning("the dashboard is plain HTTP: whoever can watch the network can read its token")
        yield
    finally:
        await runner.cleanup()


class _Routes:
    def __init__(self, current_node: Callable[[], Node], guard: Guard) -> None:
        self._current_node, self._guard = current_node, guard

    def application(self) -> web.Application:
        app = web.Application(client_max_size=_LARGEST_BODY, middlewares=[self._same_origin])
        app.on_response_prepare.append(add_headers)
        app.router.add_get("/healthz", self._health)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_post("/api/{verb}", self._api)
        app.router.add_get("/", self._file)
        app.router.add_get("/page/{name}", self._file)
        return app

    @web.middleware
    async def _same_origin(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        # Monitors come by any DNS name. One route tells next to nothing, and the other needs a token.
        if request.path not in ("/healthz", "/metrics"):
            self._guard.check_host(request)
        self._guard.check_origin(request)
        return await handler(request)

    async def _health(self, _: web.Request) -> web.Response:
        folders = self._current_node().folders.values()
        if any(keeper.state is State.HALTED for folder in folders for keeper in folder.keepers):
            return web.json_response({"status": "halted"}, status=503)
        return web.json_response({"status": "ok"})

    async def _metrics(self, request: web.Request) -> web.Response:
        self._guard.check_token(request, token.METRICS, token.DASHBOARD)
        from syncd.control import metrics  # Most daemons are never scraped.

        body, content_type = await metrics.exposition(
            self._current_node(), request.headers.get(hdrs.ACCEPT, "")
        )
        return web.Response(body=body, headers={hdrs.CONTENT_TYPE: content_type})

    async def _api(self, request: web.Request) -> web.Response:
        self._guard.check_token(request, token.DASHBOARD)
        return await api.answer(self._current_node, request.match_info["verb"], await request.read())

    async def _file(self, request: web.Request) -> web.Response:
        """The same for every device, so these need no token."""
        name = request.match_info.get("name", "index.html")
        if name not in _PAGE:
            raise web.HTTPNotFound
        return web.Response(
            body=_PAGE[name].read_bytes(), content_type=_TYPES[Path(name).suffix], charset="utf-8"
        )


def _is_our_fault(record: logging.LogRecord) -> bool:
    """aiohttp would log a malformed request with the offending line, which may hold a token."""
    theirs = (HttpProcessingError, web.RequestPayloadError, ConnectionError)
    return not (record.exc_info and isinstance(record.exc_info[1], theirs))


_server_log = logging.getLogger("syncd.dashboard")
_server_log.addFilter(_is_our_fault)
