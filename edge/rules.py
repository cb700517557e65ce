"""A rule as the agent wants it."""

from typing import NamedTuple

from ..wire import actions
from ..wire.layout import Table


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
