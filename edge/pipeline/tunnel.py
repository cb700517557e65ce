"""The rules for frames that enter and leave the tunnels."""

from collections.abc import Iterator
from functools import lru_cache

from ...wire.addresses import blocks
from ...wire.layout import ORIGIN, PEER, TENANT, Flag, Reason, Table
from ...wire.openflow import actions, fields
from ...wire.openflow.actions import load, move, set_field
from ...wire.openflow.fields import ETH_DST, ETH_SRC, IN_PORT, TUN_SRC
from .. import signals
from ..part import Part
from .rules import ARP, BOUNCED, MULTICAST, NA, NS, Rule, decapsulate, encapsulate, punt, rule
from .tables import Arrive, Classify, Lfib, Tunnel


class Tunneling(Part):
    def rules(self) -> Iterator[Rule]:
        port = self._switch.tunnels.direct
        yield from _fixed(self._address, port)
        if port:
            yield from _known_edges(self._config.roster, port)


@lru_cache(maxsize=1)
def _fixed(address: int, port: int) -> list[Rule]:
    back = load(fields.NX_IN_PORT, 0, bits=16) + move(ORIGIN, PEER) + actions.resubmit(Table.TUNNEL)
    reflect = set_field(ETH_DST, signals.TO_AGENT), load(ETH_SRC, 0, bits=24), Flag.DIRECT.raised(), back
    overhear = Table.NOTE_SENDER, Flag.NEIGHBOR.raised(), Flag.NOTICE.raised(), punt(Reason.NEIGHBOR)
    neighbors = ARP, NS, NA
    out = encapsulate(address, port)
    return [
        rule(Arrive.PROBE, TENANT(0) + ETH_DST(signals.TO_REFLECTOR), *reflect),
        rule(Arrive.SIGNAL, TENANT(0), move(ETH_SRC, TENANT, 24), punt(Reason.SIGNAL)),
        rule(Arrive.BOUNCE, BOUNCED, punt(Reason.BOUNCE)),
        *(
            rule(Arrive.MULTICAST_NEIGHBOR, MULTICAST + one, Table.FLOOD_LOCAL, *overhear)
            for one in neighbors
        ),
        rule(Arrive.MULTICAST, MULTICAST, Table.FLOOD_LOCAL),
        *(rule(Arrive.UNICAST_NEIGHBOR, one, Table.LFIB, *overhear) for one in neighbors),
        rule(Arrive.UNICAST, b"", Table.LFIB),
        rule(Lfib.BOUNCE, Flag.TUNNELED.match(), actions.clone(load(ETH_SRC, 1, offset=40) + back)),
        rule(Tunnel.SELF, PEER(address), Flag.FINAL.raised(), Table.LFIB),
        rule(Tunnel.DIRECT, Flag.DIRECT.match(), out),
        rule(Tunnel.SIGNAL, TENANT(0), out),
        rule(Tunnel.PLAIN, b"", out),
    ]


@lru_cache(maxsize=1)
def _known_edges(roster: frozenset[int], port: int) -> list[Rule]:
    """Tunnel packets are taken from these addresses alone. Neighbouring ones share a rule."""
    sources = (
        TUN_SRC(first) if size == 1 else TUN_SRC(first, 2**32 - size) for first, size in blocks(roster)
    )
    return [rule(Classify.KNOWN_EDGE, IN_PORT(port) + one, decapsulate(), Table.ARRIVE) for one in sources]
