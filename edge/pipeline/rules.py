"""A rule as the agent wants it, and the matches and steps that several tables share."""

from functools import cache
from typing import NamedTuple

from ...wire.addresses import RESERVED
from ...wire.frames import ADVERTISEMENT, SOLICITATION
from ...wire.layout import (
    CENTRAL_ID,
    FLAGS,
    KEY,
    KEY_PARTS,
    ORIGIN,
    PEER,
    PORT,
    REASON,
    TENANT,
    Flag,
    Reason,
    Table,
)
from ...wire.links.networks import Subnet
from ...wire.openflow import actions, fields
from ...wire.openflow.fields import ETH_DST, ETH_SRC, ETH_TYPE, TUN_DST, TUN_ID, TUN_SRC
from ...wire.openflow.messages import Flow
from ..hosts.ports import Port
from .tables import DECLARED, Priority

_GROUP_BIT = b"\x01" + bytes(5)
MULTICAST, UNICAST = ETH_DST(_GROUP_BIT, _GROUP_BIT), ETH_DST(bytes(6), _GROUP_BIT)
BOUNCED = ETH_SRC(_GROUP_BIT, _GROUP_BIT)  # no real source address has this bit, so it marks a bounce
FROM_RESERVED, TO_RESERVED = (one(RESERVED + bytes(3), b"\xff" * 3 + bytes(3)) for one in (ETH_SRC, ETH_DST))
FOR_CENTRAL = REASON(Reason.ROUTE, Reason.ROUTE)
TO_CENTRAL = actions.controller(CENTRAL_ID), Table.REQUESTED
ARP = fields.VLAN_VID(0) + ETH_TYPE(fields.ARP)
_ICMPV6 = fields.VLAN_VID(0) + ETH_TYPE(fields.IPV6) + fields.IP_PROTO(fields.ICMPV6)
NS, NA = (_ICMPV6 + fields.ICMPV6_TYPE(kind) for kind in (SOLICITATION, ADVERTISEMENT))


class Rule(NamedTuple):
    table: Table
    priority: int
    match: bytes
    instructions: bytes
    idle: int = 0
    hard: int = 0


class Tunnels(NamedTuple):
    """OpenFlow port numbers, or 0 while a port is missing."""

    direct: int
    detour: int


def rule(
    priority: Priority, match: bytes, *steps: bytes | Table, idle: int = 0, meter: int = 0, below: int = 0
) -> Rule:
    """A step is an action, or a table to run. A rule with no steps drops.

    `below` lowers the priority, for rules that come in an order. Raises ValueError for a rule that breaks
    its table's declaration.
    """
    kind = type(priority)
    table, _, successors = DECLARED[kind]
    encoded = b"".join([actions.resubmit(step) if isinstance(step, Table) else step for step in steps])
    if not fields.named_in(match) <= _matchable(kind):
        raise ValueError(
            f"{kind.__name__}.{priority.name} matches a field that {table.name} does not declare"
        )
    if strays := set(actions.jumps(encoded)) - successors:
        raise ValueError(
            f"{kind.__name__}.{priority.name} goes on to table {min(strays)}, which is undeclared"
        )
    if below and any(priority - below <= other < priority for other in kind):
        raise ValueError(f"there is no room for {below} priorities below {kind.__name__}.{priority.name}")
    return Rule(table, priority - below, match, actions.apply(encoded, meter), idle)


@cache
def _matchable(kind: type[Priority]) -> set[int]:
    return fields.named_in(b"".join(field(0) for field in DECLARED[kind].matches))


def is_of(flow: Flow, priority: Priority) -> bool:
    """Whether a rule that the switch reports has this priority in its table."""
    return flow[:2] == (DECLARED[type(priority)].table, priority)


def all_of(*flags: Flag) -> bytes:
    return FLAGS(*[sum(flag.bit for flag in flags)] * 2)


def look_up(prefix: bytes, field: fields.Field) -> bytes:
    """Makes this field's value the key for the filters."""
    return actions.set_field(KEY, prefix.ljust(16, b"\0")) + actions.move(field, KEY)


def in_prefix(prefix: Subnet, side: int) -> bytes:
    """Matches packets whose source (0) or destination (1) is in it."""
    kind = fields.family(first := prefix[0].packed)
    return ETH_TYPE(kind) + (
        fields.ADDRESSES[kind][side](first, prefix.netmask.packed) if prefix.prefixlen else b""
    )


def at_address(ip: bytes, side: int) -> bytes:
    return ETH_TYPE(fields.family(ip)) + fields.ADDRESSES[fields.family(ip)][side](ip)


def deliver(port: Port) -> bytes:
    """Out of a tenant's port, if its security groups allow."""
    if port.filtered:
        return actions.set_field(PORT, port.number) + actions.resubmit(Table.ENTER)
    return actions.output(port.number)


def has_key(value: int, mask: int = 2**128 - 1) -> bytes:
    shifts = zip(KEY_PARTS, (96, 64, 32, 0), strict=True)
    parts = ((part, (value >> shift) % 2**32, (mask >> shift) % 2**32) for part, shift in shifts)
    return b"".join(part(bits, None if its == 2**32 - 1 else its) for part, bits, its in parts if its)


def punt(reason: Reason) -> bytes:
    """Sends a copy towards the agent or central. A meter on its way drops only that copy."""
    return actions.set_field(REASON, reason) + actions.resubmit(Table.LIMIT_SIZE)


def encapsulate(source: int, port: int, target: bytes = actions.move(PEER, TUN_DST)) -> bytes:
    """`target` sets the address to send to. With 0 for a tunnel port that is missing, it does nothing."""
    if not port:
        return b""
    return actions.move(TENANT, TUN_ID) + actions.set_field(TUN_SRC, source) + target + actions.output(port)


def decapsulate(origin: int | None = None) -> bytes:
    """`origin` is the edge that the frame stands for, if that is not its sender."""
    source = actions.move(TUN_SRC, ORIGIN) if origin is None else actions.set_field(ORIGIN, origin)
    return actions.move(TUN_ID, TENANT, 24) + source + Flag.TUNNELED.raised()
