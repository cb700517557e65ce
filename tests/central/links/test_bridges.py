"""When central pings a bridge, and when it stops hearing one."""

import asyncio

import pytest

from lazyctrl.central.core import Central
from lazyctrl.central.group.groups import Groups
from lazyctrl.central.links.bridges import Bridges
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.openflow import messages as openflow
from lazyctrl.wire.openflow.messages import Type
from lazyctrl.wire.tls.security import Security
from support.transport import Transport

EDGE, MISSES = 1, m.Settings().misses


def run(ticks, agent_answers, bridge_answers, asks=False):
    """The pings that were sent, and the ticks for which the bridge counted as heard."""

    async def play():
        central = Central(m.Settings(), 4, Groups())
        central.hello(m.Hello(m.Identity("e1", EDGE, bytes(6), EDGE.to_bytes(8), revision=m.REVISION)), 0)
        bridges = Bridges(central, Security(), lambda: None)
        wire = Transport(bridges.accept())
        wire.feed(openflow.message(Type.FEATURES_REPLY, EDGE.to_bytes(8) + bytes(16)))
        pings = heard = 0
        for now in range(ticks):
            wire.written = b""
            bridges.tick()
            central.tick(now)
            heard += central.wheel.hears_bridge(EDGE)
            pings += bool(wire.written)
            if wire.written and bridge_answers:
                wire.feed(openflow.message(Type.ECHO_REPLY))
            if agent_answers:
                central.from_agent(EDGE, m.EdgeKeepAlive(ready=True, asks=asks))
        return pings, heard

    return asyncio.run(play())


def test_a_bridge_is_pinged_once_in_half_a_minute_while_its_agent_vouches_for_it():
    assert run(480, agent_answers=True, bridge_answers=True) == (3, 480)


def test_a_bridge_is_pinged_at_every_tick_while_its_agent_is_silent():
    assert run(90, agent_answers=False, bridge_answers=True) == (89, 90)


@pytest.mark.parametrize(
    ("agent_answers", "asks", "ticks"),
    [(True, False, 10 + MISSES), (True, True, 1 + MISSES), (False, False, 1 + MISSES)],
)
def test_a_silent_bridge_is_noticed_whatever_its_agent_says(agent_answers, asks, ticks):
    assert run(200, agent_answers, bridge_answers=False, asks=asks)[1] == ticks
