"""What the page asks of the daemon: `POST /api/VERB` with a JSON object. It is private to the page."""

import asyncio
import os
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Literal

import msgspec
from aiohttp import web
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError

from syncd.errors import SyncdError, UsageError
from syncd.node import one_pass, recovery
from syncd.node.activity import SAMPLE_SECONDS, SAMPLES_KEPT
from syncd.node.node import Node
from syncd.node.reports import TrafficSample
from syncd.node.status import inspect, status
from syncd.text import show, unshow

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_STEPS_IN_A_PLOT = 60
_MOST_CONFLICTS = 50
_RELOAD_CHECK_SECONDS = 0.25


class _Request(BaseModel):
    """Paths are as `syncd.text.show` wrote them, so that any name survives the trip."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)

    async def run(self, node: Node) -> object:
        raise NotImplementedError


class _State(_Request):
    plot_seconds: int = Field(default=600, ge=600, le=SAMPLE_SECONDS * SAMPLES_KEPT)

    async def run(self, node: Node) -> object:
        report, now = await status(node), time.time()
        step = self.plot_seconds // _STEPS_IN_A_PLOT // SAMPLE_SECONDS * SAMPLE_SECONDS
        return {
            "now": now,
            "home": show(os.path.expanduser("~")),
            "status": report,
            "changes": node.activity.recent(),
            "traffic": {"step": step, "samples": in_steps(node.activity.samples(), step, now)},
        }


class _Conflicts(_Request):
    async def run(self, node: Node) -> object:
        return (await recovery.conflicts(node))[:_MOST_CONFLICTS]


class _Resolve(_Request):
    folder: str
    path: str
    keep: Literal["current", "copy"]

    async def run(self, node: Node) -> object:
        return len(await recovery.resolve(node, self.folder, unshow(self.path), self.keep))


class _Approve(_Request):
    folder: str
    count: int
    """How many the user was shown. Deletions that came since then were not agreed to."""

    async def run(self, node: Node) -> object:
        folder = node.folder(self.folder)
        held = sum([(await inspect(folder, keeper)).held for keeper in folder.keepers])
        if held != self.count:
            raise SyncdError(f"{held} deletions are held now, not {self.count}. Nothing was deleted")
        return await recovery.approve(node, self.folder)


class _Reject(_Request):
    folder: str

    async def run(self, node: Node) -> object:
        return await recovery.reject(node, self.folder)


class _InHistory(_Request):
    folder: str
    path: str = ""
    mirror: str | None = None


class _History(_InHistory):
    limit: int = Field(ge=1, le=2000)

    async def run(self, node: Node) -> object:
        path = unshow(self.path)
        return await recovery.history(node, self.folder, path, mirror=self.mirror, limit=self.limit)


class _Restore(_InHistory):
    replaced: AwareDatetime | None = None

    async def run(self, node: Node) -> object:
        at_ns = (self.replaced - _EPOCH) // timedelta(microseconds=1) * 1000 if self.replaced else None
        return len(await recovery.restore(node, self.folder, unshow(self.path), at_ns, mirror=self.mirror))


class _Pause(_Request):
    folder: str
    paused: bool

    async def run(self, node: Node) -> object:
        node.pause(node.folder(self.folder), self.paused)
        return None


class _Sync(_Request):
    folder: str | None = None

    async def run(self, node: Node) -> object:
        return await one_pass.sync(node, self.folder)


_VERBS: dict[str, type[_Request]] = {
    "state": _State,
    "conflicts": _Conflicts,
    "resolve": _Resolve,
    "approve": _Approve,
    "reject": _Reject,
    "history": _History,
    "restore": _Restore,
    "pause": _Pause,
    "sync": _Sync,
}


async def answer(current_node: Callable[[], Node], verb: str, body: bytes) -> web.Response:
    """JSON, or a refusal whose cause is plain text."""
    if verb not in _VERBS:
        raise web.HTTPNotFound
    try:
        result = await _until_reloaded(current_node, _VERBS[verb].model_validate_json(body))
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"])) or "the body"
        raise web.HTTPBadRequest(text=f"{show(where)}: {fault['msg']}") from None
    except SyncdError as error:
        refusal = web.HTTPBadRequest if isinstance(error, UsageError) else web.HTTPConflict
        raise refusal(text=str(error).encode(errors="backslashreplace").decode()) from None
    return web.Response(body=msgspec.json.encode(result), content_type="application/json")


async def _until_reloaded(current_node: Callable[[], Node], request: _Request) -> object:
    """Work on a node that has been replaced could wait for ever for its folders."""
    node = current_node()
    work = asyncio.create_task(request.run(node))
    try:
        while not (await asyncio.wait([work], timeout=_RELOAD_CHECK_SECONDS))[0]:
            if current_node() is not node:
                raise SyncdError("the config was reloaded meanwhile. Try again")
        return work.result()
    finally:
        work.cancel()


def in_steps(samples: list[TrafficSample], step: int, now: float) -> list[TrafficSample]:
    """Sums over equal steps without gaps, the last of which holds `now`."""
    first = now // step - _STEPS_IN_A_PLOT + 1
    sums = [TrafficSample((first + number) * step) for number in range(_STEPS_IN_A_PLOT)]
    for sample in samples:
        if 0 <= (number := int(sample.time // step - first)) < _STEPS_IN_A_PLOT:
            sums[number].bytes_sent += sample.bytes_sent
            sums[number].bytes_received += sample.bytes_received
            sums[number].bytes_changed += sample.bytes_changed
    return sums
