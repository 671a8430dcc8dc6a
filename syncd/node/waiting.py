"""Two ways of waiting that asyncio lacks."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any


async def sleep_unless(event: asyncio.Event, seconds: float | None) -> None:
    """Sleep, but wake early if `event` is set. It is cleared either way."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    event.clear()


async def until_one_ends(*work: Coroutine[Any, Any, object]) -> None:
    """Run all of them. When the first returns or raises, stop the others and do as it did."""
    tasks = [asyncio.create_task(one) for one in work]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
    for task in done:
        task.result()
