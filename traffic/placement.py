"""Which switch each host is attached to, and which tenant it belongs to."""

import copy
import ipaddress
import re
from array import array
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .endpoints import canonical
from .flows import Indexes

OUTSIDE = "outside"
MOST_TENANTS = 2**24 - 1
# Where tenants of a capture share an address, each one's host is named ADDRESS@TENANT.
_OF_TENANT = re.compile(r"([\d.]+|[\da-f:]+)@\d+")


class Site(NamedTuple):
    switch: str
    tenant: int = 1


class Placement:
    """A rule that puts any host on a switch. The first of these that applies decides:

    1. the host's own entry in `hosts`, then the longest prefix (such as "10.1.0.0/16") among its keys;
    2. with `subnet`, the lengths of an IPv4 and an IPv6 prefix: one switch for each subnet;
    3. in what `Trace.placement` returns, the tunnel end that a capture shows the host behind;
    4. with `hosts`, the one switch "outside", as a gateway would be;
    5. a switch of its own, which has the host's name.

    The tenant is that of `hosts`, or else of the capture's tunnel, or else 1.
    """

    def __init__(
        self, hosts: Mapping[str, Site] | None = None, subnet: tuple[int, int] | None = None
    ) -> None:
        if subnet and not (0 <= subnet[0] <= 32 and 0 <= subnet[1] <= 128):
            raise ValueError("a prefix length is from 0 to 32 for IPv4, and from 0 to 128 for IPv6")
        self._hosts = {canonical(name): site for name, site in (hosts or {}).items()}
        self._subnet = subnet
        # By IP version and the number of host bits, fewest first: the longest prefix is tried first.
        prefixes: dict[tuple[int, int], dict[int, Site]] = {}
        for name, site in self._hosts.items():
            if prefix := _prefix(name):
                prefixes.setdefault(prefix[0], {})[prefix[1]] = site
        self._prefixes = dict(sorted(prefixes.items()))
        self._found: Mapping[str, tuple[str, int]] = {}

    def backed_by(self, found: Mapping[str, tuple[str, int]]) -> "Placement":
        """`found` is not copied, since a trace fills it during its first pass."""
        backed = copy.copy(self)
        backed._found = found
        return backed

    @property
    def is_default(self) -> bool:
        """Whether every host is its own switch."""
        return not (self._hosts or self._subnet or self._found)

    def site(self, host: str) -> Site:
        return self._by_rule(host) or Site(OUTSIDE if self._hosts else host)

    def covers(self, host: str) -> bool:
        """Whether `hosts`, `subnet` or a capture says where this host is."""
        return self._by_rule(host) is not None

    def unused(self, endpoints: Iterable[str]) -> list[str]:
        """The names and prefixes in `hosts` that match none of these."""
        if not self._hosts:
            return []
        names = {spelling for name in endpoints for spelling in (name, _bare(name))}
        addresses = list(filter(None, map(_address, names))) if self._prefixes else []
        filled = {
            (version, spare): {int(one) >> spare for one in addresses if one.version == version}
            for version, spare in self._prefixes
        }

        def holds_one(name: str) -> bool:
            prefix = _prefix(name)
            return prefix is not None and prefix[1] in filled[prefix[0]]

        return [name for name in self._hosts if name not in names and not holds_one(name)]

    def _by_rule(self, host: str) -> Site | None:
        if host in self._hosts:
            return self._hosts[host]
        found = Site(*self._found[host]) if host in self._found else None
        if (host := _bare(host)) in self._hosts:
            return self._hosts[host]
        if (self._prefixes or self._subnet) and (address := _address(host)):
            for (version, spare), sites in self._prefixes.items():
                if version == address.version and (site := sites.get(int(address) >> spare)):
                    return site
            if self._subnet:
                length = self._subnet[address.version == 6]
                spare = address.max_prefixlen - length
                switch = f"{type(address)(int(address) >> spare << spare)}/{length}"
                return Site(switch, found.tenant if found else 1)
        return found

    def locate(self, endpoints: Sequence[str]) -> "Sites":
        return Sites(self, endpoints)


def _bare(host: str) -> str:
    return match[1] if "@" in host and (match := _OF_TENANT.fullmatch(host)) else host


def _prefix(name: str) -> tuple[tuple[int, int], int] | None:
    """The IP version and the number of host bits, and then the other bits."""
    if "/" not in name or not _address(name.partition("/")[0]):
        return None
    network = ipaddress.ip_network(name, strict=False)
    spare = network.max_prefixlen - network.prefixlen
    return (network.version, spare), int(network[0]) >> spare


def _address(text: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(text)
    except ValueError:
        return None


class Sites:
    """Endpoint i is on the switch `switches[switch[i]]`, in tenant `tenant[i]`.

    It follows a trace's table as that grows, so `sites.switch[batch.src]` is right during a first pass.
    """

    def __init__(self, placement: Placement, endpoints: Sequence[str]) -> None:
        self._placement, self._endpoints = placement, endpoints
        self._names: list[str] = []
        self._numbers: dict[str, int] = {}
        self._switch = self._tenant = np.zeros(0, np.int32)

    def _catch_up(self) -> None:
        if len(self._switch) == len(self._endpoints):
            return
        switches, tenants = array("i"), array("i")
        for host in self._endpoints[len(self._switch) :]:
            switch, tenant = self._placement.site(host)
            if switch not in self._numbers:
                self._numbers[switch] = len(self._names)
                self._names.append(switch)
            switches.append(self._numbers[switch])
            tenants.append(tenant)
        self._switch = np.concatenate([self._switch, switches], dtype=np.int32)
        self._tenant = np.concatenate([self._tenant, tenants], dtype=np.int32)

    @property
    def switches(self) -> list[str]:
        self._catch_up()
        return self._names

    @property
    def switch(self) -> Indexes:
        self._catch_up()
        return self._switch

    @property
    def tenant(self) -> Indexes:
        self._catch_up()
        return self._tenant
