"""The rules for a local host's ARP and ND: which frames the switch floods, steers, or copies to the agent."""

from collections.abc import Iterable, Iterator
from functools import lru_cache

from ...bloom import V4_PREFIX, BloomFilter, ip_key
from ...wire.layout import FLAGS, KEY, TENANT, WORK, Flag, Reason, Table
from ...wire.openflow import actions, fields
from ...wire.openflow.actions import move
from ..pipeline.rules import ARP, MULTICAST, NA, NS, Rule, all_of, look_up, punt, rule
from ..pipeline.tables import Compare, Dispatch, Solicit, Widen

_STEERABLE = all_of(Flag.QUESTION, Flag.AGENT)


def rules_for_agent() -> Iterator[Rule]:
    """The agent does the whole search."""
    yield from _dispatch(with_key=False)
    yield rule(Solicit.QUESTION, _STEERABLE, punt(Reason.SOLICIT))


def native_rules(own_ips: frozenset[tuple[int, bytes]], widespread: Iterable[int]) -> Iterator[Rule]:
    """The switch tests the filters, and widens the search itself but for the `widespread` tenants."""
    yield from _dispatch(with_key=True)
    yield _search(own_ips)
    yield from (rule(Widen.LEFT_TO_AGENT, TENANT(tenant)) for tenant in widespread)
    unnamed = FLAGS(0, Flag.SENT.bit | Flag.HIT.bit)
    yield rule(Widen.UNNAMED, unnamed, Table.FLOOD_REMOTE, Flag.SOUGHT.raised())


@lru_cache(maxsize=1)
def _search(own_ips: frozenset[tuple[int, bytes]]) -> Rule:
    is_local = actions.bloom(
        (TENANT, KEY), BloomFilter.of([ip_key(*one) for one in own_ips]), FLAGS, Flag.HIT
    )
    return rule(Solicit.QUESTION, _STEERABLE, Table.GFIB, is_local, Table.WIDEN, punt(Reason.SOLICIT))


@lru_cache(maxsize=1)
def _dispatch(with_key: bool) -> list[Rule]:
    neighbor, question = Flag.NEIGHBOR.raised(), Flag.QUESTION.raised()
    # No rule can match one field against another, so the addresses go through COMPARE bit by bit.
    pairs = (
        move(fields.ARP_SPA, WORK, 1, 0, bit) + move(fields.ARP_TPA, WORK, 1, 1, bit) for bit in range(32)
    )
    compare = b"".join(pair + actions.resubmit(Table.COMPARE) for pair in pairs)
    rules = [
        *(rule(Compare.DIFFERENT, WORK(bits, 0b11), question) for bits in (0b01, 0b10)),
        *(
            rule(Dispatch.NEIGHBOR, one, neighbor, Table.FORWARD, punt(Reason.NEIGHBOR))
            for one in (ARP, NS, NA)
        ),
        rule(Solicit.OTHER, b"", Table.FLOOD_REMOTE, punt(Reason.NEIGHBOR)),
    ]
    for request, sender, classify, key in (
        (ARP + fields.ARP_OP(1), fields.ARP_SPA, compare, look_up(V4_PREFIX, fields.ARP_TPA)),
        (NS + fields.ICMPV6_CODE(0), fields.IPV6_SRC, question, move(fields.ND_TARGET, KEY)),
    ):
        search = Table.FLOOD_LOCAL, classify, key * with_key, Table.LEASE, Table.SOLICIT
        rules.append(rule(Dispatch.REQUEST, MULTICAST + request, neighbor, *search))
        # A probe for a duplicate address must also reach holders that nobody knows of.
        rules.append(rule(Dispatch.DUPLICATE_PROBE, request + sender(0), Table.FORWARD))
    return rules
