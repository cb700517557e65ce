"""The rules and meters that a frame passes on its way to the agent or to central.

No budget on this way is shared between tenants. A frame is checked for its size, which an OpenFlow message
must be able to hold. It is then counted against its port and its tenant, in frames and in bytes. Last it goes
to central, or to the agent on its tenant's *lane*: a connection with a queue of its own in the switch.

The userspace datapath checks a size without the padding that follows an IP packet, and a guest chooses that
padding. So there a port's meters of bytes also refuse any one frame that a message could not hold.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from functools import lru_cache

from ...wire.layout import AGENT_ID, FLAGS, LANE, REASON, TENANT, Flag, Reason, Table
from ...wire.openflow import actions
from ...wire.openflow.actions import set_field
from ...wire.openflow.fields import IN_PORT
from ...wire.openflow.messages import Meter
from ..hosts.ports import Limits
from ..pipeline.rules import FOR_CENTRAL, TO_CENTRAL, Rule, rule
from ..pipeline.tables import (
    Lane,
    LimitPort,
    LimitPortBytes,
    LimitRequests,
    LimitSize,
    LimitTenant,
    LimitTenantBytes,
    Punt,
    Requested,
)

LANES = 16  # more tenants than this share them
_HEADERS = 22  # Ethernet, and two VLAN tags
_JUMBO, _ORDINARY = 9216, 1500 + _HEADERS
_SIGNAL_RATE, _NOTICE_RATE = 10_000, 5
_MESSAGE_KILOBITS = 512  # a frame of 64,000 bytes leaves an OpenFlow message room for its context
_LEAST_KILOBITS = 300  # so that a burst has room for one offloaded frame
_CENTRALS_PART = 4  # a quarter, which is more than central would flood
_HALF_A_QUEUE = 256  # frames


class Budget(IntEnum):
    """The high byte of a meter's number. The rest is the port or the tenant."""

    AGENTS_SIGNALS = 1
    ABSENT_TENANTS_SIGNALS = 2
    PORT_BYTES = 3
    PORT_MISSES = 4
    PORT_NEIGHBORS = 5
    TENANT_BYTES = 6
    TENANT_MISSES = 7
    TENANT_NEIGHBORS = 8
    TENANT_NOTICES = 9
    TENANT_SIGNALS = 10
    PORT_NEIGHBOR_BYTES = 11
    OVERSIZED = 12  # only counts: a rule's own counter takes in both outcomes of a check of size
    LANE_REQUESTS = 13  # by lane
    TENANT_REQUEST_BYTES = 14
    TENANT_REQUESTS = 15
    ROUTER_ECHOES = 16  # these three by router, on its gateway
    ROUTER_ERRORS = 17
    ROUTER_NEXT_HOPS = 18

    def of(self, owner: int = 0) -> int:
        return self << 24 | owner


def largest_frame(limits: Limits) -> int:
    return min(max(_JUMBO, limits.tenant_mtu + _HEADERS), 125 * _MESSAGE_KILOBITS)


def oversized(counts: Mapping[int, tuple[int, int]]) -> dict[int, int]:
    """How many frames each meter has found too large."""
    counter = Budget.OVERSIZED.of()
    return {number: seen if number == counter else at_once for number, (seen, at_once) in counts.items()}


def limit_rules(ports: Mapping[int, Sequence[int]], limits: Limits) -> Iterator[Rule]:
    """`ports` has each tenant's port numbers."""
    yield from _fixed(largest_frame(limits))
    for tenant, lane in lanes(ports).items():
        yield from _tenant(tenant, lane)
        for number in ports[tenant]:
            yield from _port(number)
    for lane in range(1, min(len(ports), LANES) + 1):
        yield rule(Lane.TENANTS, LANE(lane), actions.controller(AGENT_ID + lane))
    for lane in _lanes_in_use(ports):
        notice = set_field(REASON, Reason.REQUESTED), actions.controller(AGENT_ID + lane)
        yield rule(Requested.LANE, LANE(lane), *notice, meter=Budget.LANE_REQUESTS.of(lane))


@lru_cache(maxsize=4096)
def request_rules(tenant: int) -> list[Rule]:
    """All tenants share the switch's queue to central. With guests on demand few misses need to go there."""
    match, in_bytes = TENANT(tenant), Budget.TENANT_REQUEST_BYTES.of(tenant)
    missed = match + FOR_CENTRAL + Flag.SKIP_GFIB.match(False)
    return [
        rule(Punt.TENANTS_MISS, missed, Table.LIMIT_REQUESTS, meter=in_bytes),
        rule(LimitRequests.TENANT, match, *TO_CENTRAL, meter=Budget.TENANT_REQUESTS.of(tenant)),
    ]


def lanes(tenants: Iterable[int]) -> dict[int, int]:
    """Each tenant's, numbered from 1."""
    return {tenant: 1 + place % LANES for place, tenant in enumerate(sorted(tenants))}


def _lanes_in_use(ports: Mapping[int, Sequence[int]]) -> range:
    """With 0, the agent's first connection, for the agent's own checks."""
    return range(min(len(ports), LANES) + 1)


def meters(ports: Mapping[int, Sequence[int]], limits: Limits, userspace: bool) -> dict[int, Meter]:
    def kilobits(misses: int, at_once: int = 0) -> Meter:
        return _in_kilobits(misses, limits)._replace(at_once=at_once if userspace else 0)

    of_port = {
        Budget.PORT_BYTES: kilobits(limits.port_misses, _MESSAGE_KILOBITS),
        Budget.PORT_NEIGHBOR_BYTES: kilobits(limits.port_misses // 2 + 1, _MESSAGE_KILOBITS),
        Budget.PORT_MISSES: Meter(limits.port_misses),
        Budget.PORT_NEIGHBORS: Meter(limits.port_misses // 2 + 1),
    }
    of_tenant = {
        Budget.TENANT_BYTES: kilobits(limits.tenant_misses),
        Budget.TENANT_MISSES: Meter(limits.tenant_misses),
        Budget.TENANT_NEIGHBORS: Meter(limits.tenant_misses // 2 + 1),
        Budget.TENANT_NOTICES: of_port[Budget.PORT_NEIGHBORS],  # a port costs no edge more than its own
        Budget.TENANT_SIGNALS: Meter(max(limits.port_misses, 100)),
    }
    found = {
        Budget.AGENTS_SIGNALS.of(): Meter(_SIGNAL_RATE),
        Budget.ABSENT_TENANTS_SIGNALS.of(): Meter(100),
        Budget.OVERSIZED.of(): Meter(1),
    }
    found |= {Budget.LANE_REQUESTS.of(lane): Meter(_NOTICE_RATE) for lane in _lanes_in_use(ports)}
    for tenant, numbers in ports.items():
        found |= {budget.of(tenant): meter for budget, meter in of_tenant.items()}
        found |= {budget.of(number): meter for number in numbers for budget, meter in of_port.items()}
    return found


def request_meters(tenant: int, limits: Limits) -> dict[int, Meter]:
    """Those of `request_rules`, with bursts that the queue can hold."""
    frames = Meter(limits.tenant_misses // _CENTRALS_PART + 1)
    size = _in_kilobits(frames.rate, limits)
    return {
        Budget.TENANT_REQUESTS.of(tenant): frames.with_burst(max(frames.rate // 2, _HALF_A_QUEUE)),
        Budget.TENANT_REQUEST_BYTES.of(tenant): size.with_burst(max(size.rate // 8, _MESSAGE_KILOBITS)),
    }


def _in_kilobits(misses: int, limits: Limits) -> Meter:
    each = max(limits.tenant_mtu + _HEADERS, _ORDINARY)
    return Meter(max(misses * each // 125, _LEAST_KILOBITS), kilobits=True)


@lru_cache(maxsize=1)
def _fixed(largest: int) -> list[Rule]:
    def up_to(size: int) -> tuple[bytes, Table]:
        return actions.check_larger(size, FLAGS, Flag.OVERSIZED), Table.LIMIT_PORT_BYTES

    signal = REASON(Reason.SIGNAL)
    return [
        rule(LimitSize.SIGNAL, signal, *up_to(_ORDINARY)),
        rule(LimitSize.NEIGHBOR, Flag.NEIGHBOR.match(), *up_to(_ORDINARY)),
        rule(LimitSize.OTHER, b"", *up_to(largest)),
        rule(LimitPortBytes.OVERSIZED, Flag.OVERSIZED.match(), meter=Budget.OVERSIZED.of()),
        rule(LimitPortBytes.SIGNAL, signal, Table.LIMIT_TENANT),
        rule(LimitPortBytes.BOUNCE, REASON(Reason.BOUNCE), Table.LIMIT_TENANT_BYTES),
        rule(LimitPortBytes.TUNNELED_NOTICE, Flag.NOTICE.match(), Table.LIMIT_TENANT),
        rule(LimitPortBytes.THROTTLED, Flag.THROTTLED.match() + FOR_CENTRAL),
        rule(LimitTenant.AGENTS_SIGNAL, TENANT(0) + signal, Table.PUNT, meter=Budget.AGENTS_SIGNALS.of()),
        rule(LimitTenant.ABSENT_TENANTS_SIGNAL, signal, Table.PUNT, meter=Budget.ABSENT_TENANTS_SIGNALS.of()),
        rule(Punt.CENTRAL, FOR_CENTRAL, *TO_CENTRAL),
        rule(Punt.AGENT, b"", Table.LANE),
        rule(Lane.FIRST, b"", actions.controller(AGENT_ID)),
    ]


@lru_cache(maxsize=4096)
def _port(number: int) -> list[Rule]:
    match, neighbor = IN_PORT(number), Flag.NEIGHBOR.match()
    in_bytes = Budget.PORT_NEIGHBOR_BYTES.of(number)
    return [
        rule(LimitPortBytes.PORT_NOTICE, match + Flag.NOTICE.match(), Table.LIMIT_TENANT, meter=in_bytes),
        rule(LimitPortBytes.PORT_NEIGHBOR, match + neighbor, Table.LIMIT_PORT, meter=in_bytes),
        rule(LimitPortBytes.PORT_MISS, match, Table.LIMIT_PORT, meter=Budget.PORT_BYTES.of(number)),
        rule(
            LimitPort.NEIGHBOR,
            match + neighbor,
            Table.LIMIT_TENANT,
            meter=Budget.PORT_NEIGHBORS.of(number),
        ),
        rule(LimitPort.MISS, match, Table.LIMIT_TENANT_BYTES, meter=Budget.PORT_MISSES.of(number)),
    ]


@lru_cache(maxsize=4096)
def _tenant(tenant: int, lane: int) -> list[Rule]:
    match, onward = TENANT(tenant), (set_field(LANE, lane), Table.PUNT)
    kinds = (
        (LimitTenant.SIGNAL, REASON(Reason.SIGNAL), Budget.TENANT_SIGNALS),
        (LimitTenant.NOTICE, Flag.NOTICE.match(), Budget.TENANT_NOTICES),
        (LimitTenant.NEIGHBOR, Flag.NEIGHBOR.match(), Budget.TENANT_NEIGHBORS),
        (LimitTenant.MISS, b"", Budget.TENANT_MISSES),
    )
    return [
        rule(LimitTenantBytes.MISS, match, Table.LIMIT_TENANT, meter=Budget.TENANT_BYTES.of(tenant)),
        *(rule(priority, match + kind, *onward, meter=budget.of(tenant)) for priority, kind, budget in kinds),
    ]
