"""Notes of where ARP and ND frames have just come from.

The answer to a request, and the packet that waited for it, come too soon for a controller to set a rule. So
a frame that would have missed follows such a note, and asks for its lasting rule all the same.

The patched switch takes the notes itself. A stock one would revalidate all its cached flows for each, which
takes longer than the trip that it saves. There the agent keeps them, and sends the answer on its way. It then
has the switch learn the note from a packet-out, which causes no revalidation.
"""

import itertools
from collections.abc import Iterable, Iterator
from functools import lru_cache

from ...wire.budgets import Quota
from ...wire.layout import ORIGIN, PEER, RECENT_SECONDS, TENANT, Flag, Table
from ...wire.openflow import actions
from ...wire.openflow.fields import ETH_DST, ETH_SRC
from ..hosts.ports import HostKey
from ..outbox import Frame, Inject, Outbox
from ..pipeline.rules import Rule, rule
from ..pipeline.tables import NoteSender, Recent

MAX_NOTES = 16_384
MAX_IN_SWITCH = 256  # of each tenant


class Notes:
    """The agent's own."""

    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self._notes: dict[HostKey, tuple[int, float]] = {}  # the edge and the time, oldest first
        self._room = Quota(MAX_NOTES)

    def take(self, host: HostKey, edge: int, now: float) -> None:
        if self._notes.pop(host, None) or self._room.take(host[0]):
            self._notes[host] = edge, now

    def edge_of(self, host: HostKey, now: float) -> int | None:
        edge, time = self._notes.get(host, (None, now))
        return edge if now - time < RECENT_SECONDS else None

    def forget(self, host: HostKey, edge: int) -> None:
        """The host is not at that edge."""
        if host in self._notes and self._notes[host][0] == edge:
            del self._notes[host]
            self._room.add(host[0], -1)

    def teach(self, host: HostKey, edge: int) -> None:
        frame = Frame(bytes(6) + host[1] + bytes(2), host[0], actions.CONTROLLER)
        self._outbox.injects.append(Inject(frame, Table.NOTE_SENDER, origin=edge))

    def expire(self, now: float) -> None:
        for host in list(itertools.takewhile(lambda host: self.edge_of(host, now) is None, self._notes)):
            del self._notes[host]
            self._room.add(host[0], -1)


def note_rules(tenants: Iterable[int], quietly: bool) -> Iterator[Rule]:
    if not quietly:
        yield rule(NoteSender.LEFT_TO_AGENT, Flag.TUNNELED.match())
    yield from (_note_rule(tenant, quietly) for tenant in tenants)


def learning(tenant: int, quietly: bool) -> bytes:
    parts = actions.learned_match(TENANT, TENANT) + actions.learned_match(ETH_DST, ETH_SRC)
    parts += actions.learned_copy(PEER, ORIGIN)
    settings = {"hard": RECENT_SECONDS, "limit": MAX_IN_SWITCH, "flags": actions.QUIETLY * quietly}
    return actions.learn(Table.RECENT, Recent.HOST, parts, cookie=tenant, **settings)


@lru_cache(maxsize=4096)
def _note_rule(tenant: int, quietly: bool) -> Rule:
    return rule(NoteSender.TENANT, TENANT(tenant), learning(tenant, quietly))
