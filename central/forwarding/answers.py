"""The OpenFlow messages that central answers with, and their pieces, which the router's fast path joins."""

from functools import lru_cache

from ...wire import frames
from ...wire.layout import (
    CENTRALS_TABLES,
    FLAGS,
    FLOW_RULE,
    HOST_RULE,
    LANE,
    ORIGIN,
    PEER,
    REASON,
    TENANT,
    Context,
    Flag,
    Reason,
    Table,
    destination,
    to_peer,
)
from ...wire.openflow import actions, fields
from ...wire.openflow import messages as openflow
from ...wire.openflow.messages import Command


def withdrawal(tenant: int, address: bytes) -> bytes:
    """Deletes central's rules for a host."""
    match = destination(tenant, address)
    return b"".join(openflow.flow_mod(Command.DELETE, table, match) for table in sorted(CENTRALS_TABLES))


def central_rule(
    table: Table, priority: int, match: bytes, egress: int, idle: int = 0, hard: int = 0
) -> bytes:
    instructions = actions.apply(actions.set_field(PEER, egress))
    return openflow.flow_mod(
        Command.ADD, table, match, instructions, priority=priority, cookie=egress, idle=idle, hard=hard
    )


def tell_agent(tried: int) -> bytes:
    values = (FLAGS, Flag.NEIGHBOR.bit | Flag.NOTICE.bit), (REASON, Reason.STEERED), (ORIGIN, tried)
    return b"".join(actions.set_field(*one) for one in values) + actions.resubmit(Table.LIMIT_TENANT)


def leader_notice(address: int) -> bytes:
    """For the agent. One of an earlier release has no such table, and does not need it."""
    steps = actions.set_field(REASON, Reason.LEADER) + actions.set_field(ORIGIN, address)
    return openflow.packet_out(actions.CONTROLLER, steps + actions.resubmit(Table.LANE), bytes(14))


def packet_out(context: Context, steps: bytes, frame: bytes) -> bytes:
    start = actions.set_field(TENANT, context.tenant) + actions.set_field(LANE, context.lane)
    return openflow.packet_out(context.in_port, start + steps, frame)


def onward(context: Context) -> bytes:
    """Sends a frame to PEER. An agent that keeps a copy is told, unless it has stopped waiting."""
    return actions.resubmit(Table.ANSWER if context.has(Flag.AGENT) else Table.TUNNEL)


def confirmation(context: Context, frame: bytes) -> list[bytes]:
    """Tells an agent that waits that its request needs no more, without sending the frame anywhere."""
    is_awaited = context.has(Flag.AGENT) or context.reason == Reason.CHECK
    fits = OUT_SIZE + len(frame) <= openflow.MAX_MESSAGE
    return [packet_out(context, actions.resubmit(Table.ANSWER), frame)] if is_awaited and fits else []


MAC_OFFSET = 52 + len(destination(0, bytes(6))) - 6
OUT_SIZE = len(packet_out(Context(0, 0, 0), to_peer(0), b""))
IPV4_DST = fields.ADDRESSES[fields.IPV4][1](0)[:4]
SOME_CONNECTION = frames.connection(bytes(12) + bytes.fromhex("0800 45 0000000000000000 06") + bytes(14))


class _OutHeads(dict[int, bytes]):
    """A packet-out's first bytes, by the size of its frame."""

    def __missing__(self, size: int) -> bytes:
        self[size] = b"\x04\x0d" + (OUT_SIZE + size).to_bytes(2)
        return self[size]


OUT_HEADS = _OutHeads()
# The usual connection is untagged IPv4 with ports, no options and no fragment offset. By the frame's type,
# header length, fragment flags and protocol: the match up to the source address, and its ports' headers.
PORTS = {
    b"\x08\x00\x45" + bytes((flags, protocol)): (
        fields.ETH_TYPE(fields.IPV4) + fields.IP_PROTO(protocol) + fields.ADDRESSES[fields.IPV4][0](0)[:4],
        source(0)[:4],
        target(0)[:4],
    )
    for protocol, (source, target) in fields.PORTS.items()
    for flags in (0, 0x20, 0x40)
}


@lru_cache(maxsize=65_536)
def flow_pieces(egress: int) -> tuple[bytes, bytes, bytes]:
    """The same as `host_pieces` for such a connection's rule, whose last part follows its ports."""
    rule = central_rule(Table.CENTRAL, FLOW_RULE, destination(0, bytes(6)) + SOME_CONNECTION, egress)
    return rule[:16], rule[MAC_OFFSET + 6 + len(SOME_CONNECTION) :], actions.set_field(PEER, egress)


@lru_cache(maxsize=65_536)
def host_pieces(egress: int) -> tuple[bytes, bytes, bytes]:
    """A host rule up to its cookie and from after its MAC address, and the action that names the egress."""
    rule = central_rule(Table.CENTRAL, HOST_RULE, destination(0, bytes(6)), egress)
    return rule[:16], rule[MAC_OFFSET + 6 :], actions.set_field(PEER, egress)
