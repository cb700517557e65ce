"""The rules of security groups.

Every packet is judged anew, and always by the first packet of its connection, which the datapath remembers.
So a reply needs no rule of its own, and a change applies to open connections at once.

A *clause* is those rules of one group that name the same remote group, or none. A port's rule tries each of
its clauses in turn, after testing that remote group. Clauses are shared by all ports that have the group.

The userspace datapath holds fragments back, and may let them go among the packets of any other zone: as
invalid if they have expired. So nothing is sent on straight from `track`, and what comes out of it must show
its zone. That datapath also tells no port for a later fragment, which is therefore judged without one. It is
useless unless the first passes too.
"""

import ipaddress
from collections.abc import Iterator, Mapping
from functools import lru_cache

from ...wire.addresses import aligned
from ...wire.layout import CLAUSE, FLAGS, KEY, PORT, SERVICE, WORK, Flag, Table
from ...wire.links.security_groups import ROW_BITS, SecurityRule
from ...wire.openflow import actions
from ...wire.openflow import fields as f
from ...wire.openflow.actions import move, set_field
from ..networks import dhcp, dhcp6
from ..pipeline.bitmaps import halving, pick
from ..pipeline.rules import MULTICAST, Rule, has_key, rule
from .tables import Allow, Clauses, Enter, Leave, Members, Pick, Tracked, Verdict

OPEN = 0  # the clause of a port that may send anything
_ROW = f.XXREG2  # whose four registers hold nothing that is still needed
_LATER_FRAGMENT = 1 << 25  # in SERVICE, above the protocol and the port
_RARP = 0x8035
_NEIGHBOR_DISCOVERY, _LISTENERS = (133, 134, 135, 136), (130, 131, 132, 143)
_DHCP = (f.IPV4, dhcp.CLIENT_PORT, dhcp.SERVER_PORT), (f.IPV6, dhcp6.CLIENT_PORT, dhcp6.SERVER_PORT)
_OUT = actions.output_to(PORT)


def _flags(**values: bool) -> bytes:
    flags = {Flag[name.upper()]: value for name, value in values.items()}
    return FLAGS(sum(flag.bit for flag in flags if flags[flag]), sum(flag.bit for flag in flags))


@lru_cache(maxsize=1)
def fixed_rules() -> list[Rule]:
    icmp = f.ETH_TYPE(f.IPV6) + f.IP_PROTO(f.ICMPV6)
    exempt = [f.ETH_TYPE(f.ARP), f.ETH_TYPE(_RARP)]
    exempt += [icmp + f.IP_TTL(255) + f.ICMPV6_TYPE(kind) for kind in _NEIGHBOR_DISCOVERY]  # so not routed
    exempt += [MULTICAST + icmp + f.ICMPV6_TYPE(kind) for kind in _LISTENERS]
    track = actions.track(PORT, Table.TRACKED)
    return [
        *(rule(Leave.EXEMPT, match, Table.SOURCE) for match in exempt),
        *(rule(Enter.EXEMPT, match, _OUT) for match in exempt),
        *(
            rule(Leave.IP, f.ETH_TYPE(kind), move(f.NX_IN_PORT, PORT), Flag.LEAVING.raised(), track)
            for kind in f.ADDRESSES
        ),
        *(rule(Enter.IP, f.ETH_TYPE(kind), track) for kind in f.ADDRESSES),
        rule(Leave.NOT_IP, b"", Table.SOURCE),
        *_tracked(),
        *halving(Pick.UPPER, has_key, _ROW),
        rule(Allow.RULE, CLAUSE(OPEN) + _flags(outward=True), Flag.ALLOWED.raised()),
        *_verdicts(),
    ]


@lru_cache(maxsize=4096)
def port_rules(number: int, clauses: tuple[tuple[int, int], ...], is_served: bool) -> list[Rule]:
    """Each clause comes with the number of its members, or 0."""
    steps = []
    for clause, members in clauses:
        steps += [Flag.MEMBER.lowered() + set_field(WORK, members) + actions.resubmit(Table.MEMBERS)] * bool(
            members
        )
        steps.append(set_field(CLAUSE, clause) + actions.resubmit(Table.ALLOW))
    rules = [rule(Clauses.PORT, PORT(number) + f.CT_ZONE(number), *steps, Table.VERDICT)]
    if (OPEN, 0) not in clauses:
        rules.append(rule(Leave.NOT_IP_OF_CLOSED_PORT, f.IN_PORT(number)))
    for kind, client, server in () if is_served else _DHCP:
        udp, (source, target) = f.ETH_TYPE(kind) + f.IP_PROTO(f.UDP), f.PORTS[f.UDP]
        rules.append(
            rule(Leave.EXEMPT, f.IN_PORT(number) + udp + source(client) + target(server), Table.SOURCE)
        )
        rules.append(rule(Enter.EXEMPT, PORT(number) + udp + source(server) + target(client), _OUT))
    return rules


@lru_cache(maxsize=4096)
def clause_rules(clause: int, rules: tuple[SecurityRule, ...]) -> list[Rule]:
    matches = (CLAUSE(clause) + match for one in rules for match in _matches(one))
    return [rule(Allow.RULE, match, Flag.ALLOWED.raised()) for match in dict.fromkeys(matches)]


def member_rules(number: int, rows: Mapping[bytes, int]) -> list[Rule]:
    return [_row_rule(number, first, bits) for first, bits in rows.items()]


@lru_cache(maxsize=65_536)
def _row_rule(number: int, first: bytes, bits: int) -> Rule:
    match = WORK(number) + f.ETH_TYPE(f.family(first)) + has_key(int.from_bytes(first), 2**128 - 2**ROW_BITS)
    return rule(Members.ROW, match, set_field(_ROW, bits), pick(_ROW, Table.PICK, Flag.MEMBER))


def _matches(one: SecurityRule) -> Iterator[bytes]:
    match = _flags(outward=one.direction == "out", **{"member": True} if one.remote_group else {})
    if one.remote and not one.remote_group:
        prefix = ipaddress.ip_network(one.remote)
        match += f.ETH_TYPE(f.family(prefix[0].packed))
        match += has_key(int(prefix[0]), int(prefix.netmask)) if prefix.prefixlen else b""
    if not one.protocols():
        yield match
    for protocol in one.protocols():
        for first, size in aligned(one.ports()):
            yield match + SERVICE(protocol << 16 | first, 2**24 - size)
        if one.port is not None:
            yield match + SERVICE(_LATER_FRAGMENT | protocol << 16, _LATER_FRAGMENT | 2**24 - 1)


def _tracked() -> Iterator[Rule]:
    """An ICMP error is judged as a packet of the connection that it is about."""
    service = set_field(SERVICE, 0) + move(f.CT_TARGET_PORT, SERVICE) + move(f.CT_PROTO, SERVICE, offset=16)
    service += move(f.IP_FRAGMENT, SERVICE, 2, 24)
    for kind, addresses in f.CT_ADDRESSES.items():
        for leaving, reply in ((False, False), (False, True), (True, False), (True, True)):
            state = f.CT_STATE(f.TRACKED | f.REPLY * reply, f.TRACKED | f.INVALID | f.REPLY)
            outward = leaving != reply
            far = set_field(KEY, 0) + move(addresses[outward], KEY)
            match = _flags(leaving=leaving) + state + f.ETH_TYPE(kind)
            yield rule(Tracked.VALID, match, Flag.OUTWARD.raised() * outward, service, far, Table.CLAUSES)


def _verdicts() -> Iterator[Rule]:
    """Nothing of all this is left on a frame, so that a controller sees the same registers for each."""
    forget = b"".join(set_field(one, 0) for one in (KEY, WORK, SERVICE, CLAUSE))
    leave = forget + set_field(FLAGS, 0) + set_field(PORT, 0) + actions.resubmit(Table.SOURCE)
    for leaving, onward in ((True, leave), (False, _OUT)):
        yield rule(Verdict.KNOWN, _flags(leaving=leaving, allowed=True), actions.UNTRACK, onward)
    is_new = _flags(allowed=True, remembered=False) + f.CT_STATE(f.TRACKED | f.NEW, f.TRACKED | f.NEW)
    again = forget, Flag.ALLOWED.lowered(), Flag.OUTWARD.lowered(), Flag.REMEMBERED.raised()
    for kind in f.ADDRESSES:
        yield rule(
            Verdict.NEW, is_new + f.ETH_TYPE(kind), *again, actions.track(PORT, Table.TRACKED, commit=True)
        )
    yield rule(Verdict.DENIED, b"")
