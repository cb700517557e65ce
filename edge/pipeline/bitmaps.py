"""Tests a bit of a 128-bit row in the switch, so that one rule can stand for 128 addresses.

The rule loads its row into a register. Each step then keeps the half of the row that one of the address's
last bits names, until one bit is left.
"""

from collections.abc import Callable

from ...wire.layout import FLAGS, WORK, Flag, Table
from ...wire.openflow import actions
from ...wire.openflow.actions import move, set_field
from ...wire.openflow.fields import Field
from .rules import Rule, rule
from .tables import Priority

COLUMN_BITS = 7


def pick(row: Field, halver: Table, result: Flag) -> bytes:
    """Leaves the row empty. `halver` has the rules of `halving`."""
    steps = (set_field(WORK, step) + actions.resubmit(halver) for step in reversed(range(COLUMN_BITS)))
    return b"".join(steps) + move(row, FLAGS, 1, result) + set_field(row, 0)


def halving(priority: Priority, address: Field | Callable[[int, int], bytes], row: Field) -> list[Rule]:
    return [
        rule(priority, WORK(step) + address(1 << step, 1 << step), move(row, row, 1 << step, 0, 1 << step))
        for step in range(COLUMN_BITS)
    ]
