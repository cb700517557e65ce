"""The rules and the select group that route flow-sets over the fabric."""

from collections.abc import Iterable, Iterator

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


def flow_set_rules(flow_sets: FlowSets, address: int, port: int) -> Iterator[Rule]:
    scheduler, addresses = flow_sets.scheduler, flow_sets.addresses

    def by(route: str) -> bytes:
        target = set_field(TUN_DST, addresses.blocks[route]) + move(EGRESS, TUN_DST, addresses.edge_bits)
        return encapsulate(address, port, target)

    yield rule(Tunnel.FABRIC_SIGNAL, TENANT(0), encapsulate(address, port))
    for name, peer in flow_sets.plan.addresses.items():
        if peer != address:
            number = flow_sets.table_number(scheduler.table_for(name)) << INDEX_BITS
            steps = (
                set_field(FLOW_SET, number),
                set_field(EGRESS, addresses.numbers[name]),
                actions.group(GROUP),
            )
            yield rule(Tunnel.FABRIC, PEER(peer), *steps)
    # With no route left, the tunnel address is the last resort.
    yield rule(FlowSet.NO_ROUTE, b"", encapsulate(address, port))
    tell_agent = actions.clone(move(FLOW_SET, ORIGIN) + Flag.NOTICE.raised() + punt(Reason.NEW_FLOW_SET))
    for name, table in scheduler.tables.items():
        number = flow_sets.table_number(name) << INDEX_BITS
        # A flow-set's first packets wait for nobody: they take this route while the agent chooses theirs.
        for routes in list(table.order.values())[:1]:
            yield rule(FlowSet.DEFAULT_ROUTE, FLOW_SET(number, _TABLE_MASK), by(routes[0]), tell_agent)
        for index, flow_set in table.flow_sets.items():
            yield rule(FlowSet.OWN_ROUTE, FLOW_SET(number | index), by(flow_set.route))


def byte_counts(flows: Iterable[Flow], priority: int, field: fields.Field) -> dict[int, int]:
    return {fields.Values(flow.match)[field]: flow.octets for flow in flows if flow.priority == priority}
