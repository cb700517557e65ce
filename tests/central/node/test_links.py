"""Two controllers' links to each other, on loopback."""

import asyncio
import contextlib
import os

import pytest

from lazyctrl.central.cluster.messages import ControllerKeepAlive
from lazyctrl.central.node.links import ControllerLinks
from lazyctrl.wire.addresses import dotted
from lazyctrl.wire.tls.security import Security


@contextlib.asynccontextmanager
async def linked(misses=4):
    first = 127 << 24 | os.getpid() << 2  # addresses that no other test process has
    members, pair = {"a": first + 1, "b": first + 2}, []
    async with contextlib.AsyncExitStack() as stack, asyncio.timeout(30):
        for name, address in members.items():
            one = ControllerLinks(
                name, misses, Security(), lambda name=name: ControllerKeepAlive(name), print, print
            )
            server = await one.listen(dotted(address))
            stack.callback(server.close)  # from Python 3.12, `async with` would wait for the links to end
            one.set_members(members)
            pair.append(one)
        while not all(one.live() for one in pair):
            await asyncio.sleep(0.01)
        yield pair


def test_a_call_fails_at_once_when_its_callee_leaves_the_cluster():
    async def leave_during_a_call():
        async with linked() as (a, b):
            called = asyncio.Event()

            async def hang():
                called.set()
                await asyncio.Event().wait()

            b.methods["hang"] = hang
            call = asyncio.ensure_future(a.call("b", "hang", 3600))
            await called.wait()
            while a.live():
                a.tick()
            a.set_members({})
            await call

    with pytest.raises(ConnectionError, match="the link to the controller b was lost"):
        asyncio.run(leave_during_a_call())


@pytest.mark.parametrize(("misses", "borne"), [(2, 5), (20, 20)])
def test_a_silent_controller_is_borne_with_for_as_many_beats_as_an_edge_and_at_least_five(misses, borne):
    async def beats_borne():
        async with linked(misses) as (a, _):
            ticks = 0
            while a.tick() or a.live():
                ticks += 1
            return ticks

    assert asyncio.run(beats_borne()) == borne
