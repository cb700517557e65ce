"""The rules and the select group that route flow-sets over the fabric."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from ...wire.layout import EGRESS, FLOW_SET, ORIGIN, PEER, TENANT, Flag, Reason, Table
from ...wire.openflow import actions, fields
from ...wire.openflow.actions import move, set_field
from ...wire.openflow.fields import TUN_DST
from ...wire.openflow.messages import Flow
from ..pipeline.rules import Rule, encapsulate, punt, rule
from ..pipeline.tables import FlowSet, Tunnel
from .flowsets import INDEX_BITS, FlowSets

GROUP = 1
_TABLE_MASK = 2**32 - (1 << INDEX_BITS)


def buckets(count: int) -> list[bytes]:
    """One group serves all tables, since a bucket only numbers the flow-set."""
    return [
        set_field(FLOW_SET, index, (1 << INDEX_BITS) - 1) + actions.resubmit(Table.FLOW_SET)
        for index in range(count)
    ]


@lru_cache(maxsize=4096)
def _to_edge(peer: int, table: int, egress: int) -> Rule:
    """Kept, since a failover waits for the rules, and a large fabric has thousands of these."""
    steps = set_field(FLOW_SET, table << INDEX_BITS), set_field(EGRESS, egress), actions.group(GROUP)
    return rule(Tunnel.FABRIC, PEER(peer), *steps)


def flow_set_rules(flow_sets: FlowSets, address: int, port: int) -> Iterator[Rule]:
    scheduler, addresses = flow_sets.scheduler, flow_sets.addresses

    def by(route: str) -> bytes:
        target = set_field(TUN_DST, addresses.blocks[route]) + move(EGRESS, TUN_DST, addresses.edge_bits)
        return encapsulate(address, port, target)

    yield rule(Tunnel.FABRIC_SIGNAL, TENANT(0), encapsulate(address, port))
    for name, peer in flow_sets.plan.addresses.items():
        if peer != address:
            yield _to_edge(peer, flow_sets.table_number(scheduler.table_for(name)), addresses.numbers[name])
    # With no route left, the tunnel address is the last resort.
    yield rule(FlowSet.NO_ROUTE, b"", encapsulate(address, port))
    tell_agent = actions.clone(move(FLOW_SET, ORIGIN) + Flag.NOTICE.raised() + punt(Reason.NEW_FLOW_SET))
    for name, table in scheduler.tables.items():
        number = flow_sets.table_number(name) << INDEX_BITS
        # A flow-set's first packets wait for nobody: they take this route while the agent chooses theirs.
        if route := scheduler.default_route(name):
            yield rule(FlowSet.DEFAULT_ROUTE, FLOW_SET(number, _TABLE_MASK), by(route), tell_agent)
        for index, flow_set in table.flow_sets.items():
            bits = max(index.bit_length(), scheduler.first_bits)
            match, steps = FLOW_SET(number | index, _TABLE_MASK | (1 << bits) - 1), by(flow_set.route)
            if bits > scheduler.first_bits:
                yield rule(FlowSet.SPLIT, match, steps, below=INDEX_BITS - bits)
            else:
                yield rule(FlowSet.OWN_ROUTE, match, steps)


def bytes_by_flow_set(flows: Iterable[Flow]) -> dict[int, int]:
    """Each such rule matches one register, whose value comes before its mask."""
    return {
        int.from_bytes(entry[4:8]): flow.octets
        for flow in flows
        if flow.priority >= FlowSet.OWN_ROUTE
        for _, entry in fields.split_match(flow.match)
    }


def bytes_by_peer(flows: Iterable[Flow]) -> dict[int, int]:
    return {fields.Values(one.match)[PEER]: one.octets for one in flows if one.priority == Tunnel.FABRIC}
