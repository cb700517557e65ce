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


async def stand_in(site: Site) -> None:
    loop, neighbours = asyncio.get_running_loop(), set()
    await loop.create_server(
        lambda: Link(lambda *_: None, neighbours.discard, made=neighbours.add), "0.0.0.0", PEER_PORT
    )
    stand_ins = []
    for edge, address in site.others.items():
        await loop.create_datagram_endpoint(Reflector, (address, VXLAN_PORT))
        hosts = [host(port.number, port.tenant) for port in site.ports if port.edge == edge]
        stand_ins.append(StandIn(site.edges.index(edge), hosts))
    await connect_all(stand_ins, [site.spec().address(CENTRAL)])
    while True:
        for link in list(neighbours):
            link.send(m.PeerKeepAlive())
        await asyncio.sleep(m.Settings().keepalive)


if __name__ == "__main__":
    uvloop.run(stand_in(Site(*map(int, sys.argv[1:]))))
