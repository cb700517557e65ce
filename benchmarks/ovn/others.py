"""The stand-in edges of the comparison with OVN, as a process of their own in the lab's underlay.

They also answer probes and ring neighbours, or the real agents would spend their time on suspects.
"""

import asyncio
import sys

import uvloop

from benchmarks.ovn.site import Site
from benchmarks.standins import StandIn, connect_all, host
from lazyctrl.edge.signals import TO_AGENT, TO_REFLECTOR
from lazyctrl.lab.spec import CENTRAL
from lazyctrl.wire.layout import PEER_PORT, VXLAN_PORT
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.links.link import Link

_VXLAN_HEADER = 8


class Reflector(asyncio.DatagramProtocol):
    def connection_made(self, transport) -> None:
        self._transport = transport

    def datagram_received(self, data: bytes, sender: tuple[str, int]) -> None:
        header, frame = data[:_VXLAN_HEADER], data[_VXLAN_HEADER:]
        if frame.startswith(TO_REFLECTOR):
            self._transport.sendto(header + TO_AGENT + frame[len(TO_AGENT) :], (sender[0], VXLAN_PORT))


def answer(link: Link, message: m.Message) -> None:
    if isinstance(message, m.Greeting | m.PeerKeepAlive):
        link.send(m.PeerKeepAlive())


async def stand_in(site: Site, declared: bool) -> None:
    loop = asyncio.get_running_loop()
    await loop.create_server(lambda: Link(answer, lambda _: None), "0.0.0.0", PEER_PORT)
    stand_ins = []
    for edge, address in site.others.items():
        await loop.create_datagram_endpoint(Reflector, (address, VXLAN_PORT))
        hosts = [host(port.number, port.tenant) for port in site.ports if port.edge == edge]
        stand_ins.append(StandIn(site.edges.index(edge), hosts))
        stand_ins[-1].source, stand_ins[-1].is_locked = address, declared
    await connect_all(stand_ins, [site.spec().address(CENTRAL)])
    await asyncio.Event().wait()


if __name__ == "__main__":
    uvloop.run(stand_in(Site(*map(int, sys.argv[2:])), sys.argv[1] == "True"))
