"""The packet-outs that put the outbox's frames and signals into the pipeline."""

from functools import lru_cache

from ...wire.layout import FLAGS, LANE, ORIGIN, PEERS_PER_MESSAGE, REASON, ROUTER, TENANT, Flag, to_peer
from ...wire.openflow import actions
from ...wire.openflow import messages as openflow
from ...wire.openflow.actions import set_field
from ...wire.openflow.messages import MAX_MESSAGE
from .. import signals
from ..outbox import Datagram, Frame, Inject


def signal_outs(datagram: Datagram) -> list[bytes]:
    signal, edges, direct = datagram
    frame = Frame(signals.encode(signal, signals.payer(signal)), 0, actions.CONTROLLER)
    return packet_outs(Inject(frame, peers=edges, flags=Flag.DIRECT.bit if direct else 0))


def packet_outs(inject: Inject, lane: int = 0) -> list[bytes]:
    data, tenant, in_port = inject.frame
    start = _registers(tenant, inject.flags, inject.reason, inject.origin, lane if inject.reason else 0)
    start += set_field(ROUTER, inject.router) if inject.router else b""
    peers = list(inject.peers)
    endings = [
        b"".join(map(to_peer, peers[first : first + PEERS_PER_MESSAGE]))
        for first in range(0, len(peers), PEERS_PER_MESSAGE)
    ]
    return [
        openflow.packet_out(in_port, start + ending, data)
        for ending in endings
        or [actions.output(inject.port) if inject.port else actions.resubmit(inject.table)]
        if 24 + len(start) + len(ending) + len(data) <= MAX_MESSAGE
    ]


@lru_cache(maxsize=4096)
def _registers(tenant: int, flags: int, reason: int, origin: int, lane: int) -> bytes:
    values = ((TENANT, tenant), (FLAGS, flags), (REASON, reason), (ORIGIN, origin), (LANE, lane))
    return b"".join(set_field(register, value) for register, value in values if value)
