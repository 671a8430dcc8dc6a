"""The web page, `/metrics` and `/healthz`. docs/dashboard.md says which routes are public.

A request passes `guard`, and `server` routes it to a file of `page`, to the page's `api`, or to the metrics.
"""

from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from syncd.net.address import Address

if TYPE_CHECKING:
    from syncd.node.node import Node


def serving(
    current_node: Callable[[], "Node"], address: Address, state_dir: Path
) -> AbstractAsyncContextManager[None]:
    """Serve for as long as the context lasts. The node is asked for anew, since a reload replaces it."""
    from syncd.control.dashboard import server  # Printing the link needs no aiohttp.

    return server.serving(current_node, address, state_dir)
