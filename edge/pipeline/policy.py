"""The policy list as rules. The first entry that matches a packet decides."""

import ipaddress
from collections.abc import Iterator
from functools import lru_cache

from ...wire.layout import TENANT, Flag, Table
from ...wire.links.messages import Policy
from ...wire.openflow import fields
from ..part import Part
from . import tables
from .rules import Rule, rule

_STEPS: dict[str, tuple[bytes | Table, ...]] = {
    "allow": (Table.DISPATCH,),
    "central": (Flag.INSPECT.raised(), Table.DISPATCH),
    "deny": (),
}


class PolicyList(Part):
    def rules(self) -> Iterator[Rule]:
        yield from policy_rules(self._config.settings.policy)
        yield rule(tables.Policy.NO_ENTRY, b"", Table.DISPATCH)


@lru_cache(maxsize=1)
def policy_rules(policy: tuple[Policy, ...]) -> list[Rule]:
    rules = [
        rule(tables.Policy.FIRST_ENTRY, match, *_STEPS[entry.action], below=place)
        for place, entry in enumerate(policy)
        for match in _matches(entry)
    ]
    if policy:
        # Like ARP, which no entry can name: without it, what an earlier entry allows could not start.
        icmp = fields.ETH_TYPE(fields.IPV6) + fields.IP_PROTO(fields.ICMPV6)
        rules += [
            rule(tables.Policy.NEIGHBOR_DISCOVERY, icmp + fields.ICMPV6_TYPE(kind), Table.DISPATCH)
            for kind in (135, 136)
        ]
    return rules


def _matches(entry: Policy) -> Iterator[bytes]:
    networks = [ipaddress.ip_network(text) if text else None for text in (entry.src, entry.dst)]
    for kind, version in ((fields.IPV4, 4), (fields.IPV6, 6)):
        if any(network and network.version != version for network in networks):
            continue
        match = (TENANT(entry.tenant) if entry.tenant else b"") + fields.ETH_TYPE(kind)
        for field, network in zip(fields.ADDRESSES[kind], networks, strict=True):
            if network and network.prefixlen:
                match += field(network.network_address.packed, network.netmask.packed)
        if entry.protocol is not None:
            match += fields.IP_PROTO(entry.protocol)
            if entry.port is not None:
                match += fields.PORTS[entry.protocol][1](entry.port)
        yield match
