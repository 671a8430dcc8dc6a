import asyncio

import pytest
from aiohttp import web

from syncd import config
from syncd.control.dashboard import api
from syncd.node.activity import Activity
from syncd.node.node import Node
from syncd.node.reports import TrafficSample


def test_samples_are_summed_into_sixty_steps_that_end_now():
    samples = [TrafficSample(time, 1, 10, 100) for time in (2450, 2460, 5990, 6000, 6010, 6060)]
    steps = api.in_steps(samples, 60, now=6015.5)
    assert [step.time for step in steps] == list(range(2460, 6060, 60))
    assert [step for step in steps if step.bytes_sent] == [
        TrafficSample(2460, 1, 10, 100),
        TrafficSample(5940, 1, 10, 100),
        TrafficSample(6000, 2, 20, 200),
    ]


async def test_a_request_that_waits_for_a_replaced_node_is_ended(device):
    one = device("a")
    one.write_config()
    nodes = [Node(config.load(one.config), Activity()) for _ in range(2)]
    nodes[0].is_live = True
    nodes[0].folders["f"].keeper.run().close()  # Stopped before the end of its first scan.
    answer = asyncio.create_task(api.answer(lambda: nodes[0], "reject", b'{"folder": "f"}'))
    await asyncio.sleep(0)
    nodes.reverse()
    with pytest.raises(web.HTTPConflict) as refusal:
        await answer
    assert "reloaded" in refusal.value.text
