"""The rule that tells the switch that its agent is alive.

Once it has timed out, the switch floods ARP and ND requests to the tenant's edges, and sends its misses to
central.
"""

from collections.abc import Iterator

from ...wire.layout import FLAGS, Flag, Table
from ...wire.openflow import actions
from ...wire.openflow import messages as openflow
from ..part import Part
from ..pipeline import tables
from ..pipeline.reconciler import cookie_of
from ..pipeline.rules import Rule, rule

SECONDS, RENEW_EVERY = 3, 1.0  # a resting agent renews it at every rest

_RULE = rule(tables.Lease.ALIVE, b"", Flag.AGENT.raised())._replace(hard=SECONDS)


class Lease(Part):
    def rules(self) -> Iterator[Rule]:
        yield _RULE


def renewal() -> bytes:
    """A packet-out that learns the same rule. A flow-mod would set the switch revalidating."""
    parts = actions.learned_bit(FLAGS, Flag.AGENT)
    learn = actions.learn(
        Table.LEASE,
        _RULE.priority,
        parts,
        cookie=cookie_of(_RULE),
        hard=SECONDS,
        flags=actions.REPORT_REMOVAL,
    )
    return openflow.packet_out(actions.CONTROLLER, learn, bytes(14))
