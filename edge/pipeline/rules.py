"""A rule as the agent wants it, and the steps that several tables share."""

from typing import NamedTuple

from ...wire.layout import PEER, REASON, TENANT, Reason, Table
from ...wire.openflow import actions
from ...wire.openflow.fields import TUN_DST, TUN_ID, TUN_SRC


class Rule(NamedTuple):
    table: Table
    priority: int
    match: bytes
    instructions: bytes
    idle: int = 0


def rule(
    table: Table, priority: int, match: bytes, *steps: bytes | Table, idle: int = 0, meter: int = 0
) -> Rule:
    """A step is an action, or a table to run. A rule with no steps drops."""
    encoded = (actions.resubmit(step) if isinstance(step, Table) else step for step in steps)
    return Rule(table, priority, match, actions.apply(b"".join(encoded), meter), idle)


def punt(reason: Reason) -> bytes:
    """Sends a copy towards the agent or central. A meter on its way drops only that copy."""
    return actions.set_field(REASON, reason) + actions.resubmit(Table.LIMIT_SIZE)


def encapsulate(source: int, port: int, target: bytes = actions.move(PEER, TUN_DST)) -> bytes:
    """`target` sets the address to send to. With 0 for a tunnel port that is missing, it does nothing."""
    if not port:
        return b""
    return actions.move(TENANT, TUN_ID) + actions.set_field(TUN_SRC, source) + target + actions.output(port)
