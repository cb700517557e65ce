"""All that is declared, with the indexes that allocation and binding need."""

import ipaddress
import uuid
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from ...wire.links.messages import Record
from ...wire.links.networks import Network, Port
from ...wire.links.routers import FloatingIp, Router
from ...wire.links.security_groups import SecurityGroup, row_of

FIRST_TENANT = 100_000  # that is allocated: far from tags, and from the numbers that people pick
# The kinds of record as files name them, and their limits. Each may name those before it.
KINDS = {"network": 16_384, "security_group": 16_384, "port": 250_000, "router": 8192, "floating_ip": 16_384}
_IDS = uuid.UUID("7d1b0a52-4c61-5a79-8374-726c706f7274")

Declared = Network | SecurityGroup | Port | Router | FloatingIp
Rows = dict[tuple[str, str], dict[bytes, int]]  # of members, by security group and network
_Before = dict[tuple[str, str, bytes], int]  # the same, flat, for the rows that a change has touched


class Change(Record, frozen=True):
    """Records that are new or replace others, and the names of those that go."""

    networks: tuple[Network, ...] = ()
    ports: tuple[Port, ...] = ()
    gone_networks: tuple[str, ...] = ()
    gone_ports: tuple[str, ...] = ()
    security_groups: tuple[SecurityGroup, ...] = ()
    routers: tuple[Router, ...] = ()
    floating_ips: tuple[FloatingIp, ...] = ()
    gone_security_groups: tuple[str, ...] = ()
    gone_routers: tuple[str, ...] = ()
    gone_floating_ips: tuple[str, ...] = ()

    def __len__(self) -> int:
        return sum(len(self.put(kind)) + len(self.gone(kind)) for kind in KINDS)

    def put(self, kind: str) -> tuple[Any, ...]:
        return tuple(getattr(self, f"{kind}s"))

    def gone(self, kind: str) -> tuple[str, ...]:
        return tuple(getattr(self, f"gone_{kind}s"))

    def touches(self, *kinds: str) -> bool:
        return any(self.put(kind) or self.gone(kind) for kind in kinds)


def spoken(kind: str) -> str:
    return kind.replace("_ip", " IP").replace("_", " ")


def id_of(port: str) -> str:
    """libvirt takes only a UUID for an `iface-id`, so each port answers to one, which follows its name."""
    return str(uuid.uuid5(_IDS, port))


class Catalog:
    def __init__(self, changes: Iterable[Change] = (), next_tenant: int = FIRST_TENANT) -> None:
        self.networks: dict[str, Network] = {}
        self.ports: dict[str, Port] = {}
        self.security_groups: dict[str, SecurityGroup] = {}
        self.routers: dict[str, Router] = {}
        self.floating_ips: dict[str, FloatingIp] = {}
        self.members: defaultdict[str, dict[str, None]] = defaultdict(dict)  # ports' names, by network
        self.owned: defaultdict[str, set[str]] = defaultdict(set)  # the same by the edge that created them
        self.grouped: defaultdict[str, set[str]] = defaultdict(set)  # the same by security group
        self.rows: Rows = {}
        self.router_of: dict[str, str] = {}  # by the name of a network inside it
        self.router_of_tenant: dict[int, str] = {}
        self.floating_of: dict[str, list[FloatingIp]] = {}  # by port
        # An edge that is away may still hold a deleted network's ports, so no number is allocated twice.
        self.next_tenant = next_tenant
        self._holders: defaultdict[str, dict[str, str]] = defaultdict(dict)  # by network and address
        self._latest: dict[tuple[str, bool], str] = {}
        self._by_id: dict[str, str] = {}
        for change in changes:
            self._take(change, {})
        self._index_routers()

    def __len__(self) -> int:
        return sum(len(self.of(kind)) for kind in KINDS)

    def of(self, kind: str) -> dict[str, Any]:
        records: dict[str, Any] = getattr(self, f"{kind}s")
        return records

    def whole(self) -> Change:
        return Change(**{f"{kind}s": tuple(self.of(kind).values()) for kind in KINDS})

    def find(self, name_or_id: str) -> Port | None:
        return self.ports.get(name_or_id) or self.ports.get(self._by_id.get(name_or_id.lower(), ""))

    def holder(self, network: str, address: str) -> str | None:
        """The port that has a MAC or IP address."""
        return self._holders[network].get(address) if network in self._holders else None

    def latest(self, network: str, ipv6: bool) -> str | None:
        """The address that was last given out."""
        return self._latest.get((network, ipv6))

    def apply(self, change: Change, next_tenant: int) -> Rows:
        """Returns the rows of members that now differ."""
        self.next_tenant = next_tenant
        before: _Before = {}
        self._take(change, before)
        if change.touches("network", "router", "floating_ip"):
            self._index_routers()
        changed: Rows = {}
        for (group, network, row), bits in before.items():
            if (now := self.rows.get((group, network), {}).get(row, 0)) != bits:
                changed.setdefault((group, network), {})[row] = now
        return changed

    def _take(self, change: Change, before: _Before) -> None:
        for name in (*change.gone_ports, *(port.name for port in change.ports)):
            if name in self.ports:
                self._remove(self.ports[name], before)
        for kind in KINDS:
            for name in change.gone(kind):
                self.of(kind).pop(name, None)
            self.of(kind).update((record.name, record) for record in change.put(kind))
        for name in change.gone_networks:
            for ipv6 in (False, True):
                self._latest.pop((name, ipv6), None)
        for port in change.ports:
            self._add(port, before)
        self._latest |= {(one.external, ":" in ip): ip for one in change.routers for ip in one.ips}
        self._latest |= {(one.network, ":" in one.ip): one.ip for one in change.floating_ips}

    def _index_routers(self) -> None:
        self.router_of = {name: router.name for router in self.routers.values() for name in router.networks}
        self.router_of_tenant = {self.networks[name].tenant: one for name, one in self.router_of.items()}
        self.floating_of = {}
        for floating in self.floating_ips.values():
            self.floating_of.setdefault(floating.port, []).append(floating)

    def _add(self, port: Port, before: _Before) -> None:
        self.members[port.network][port.name] = None
        self._by_id[id_of(port.name)] = port.name
        if port.owner:
            self.owned[port.owner].add(port.name)
        self._holders[port.network] |= dict.fromkeys((port.mac, *port.ips), port.name)
        self._latest |= {(port.network, ":" in ip): ip for ip in port.ips}
        self._flip_membership(port, before)

    def _remove(self, port: Port, before: _Before) -> None:
        name = port.name
        del self.ports[name], self._by_id[id_of(name)], self.members[port.network][name]
        if port.owner:
            self.owned[port.owner].discard(name)
        holders = self._holders[port.network]
        for address in (port.mac, *port.ips):
            if holders.get(address) == name:  # in a swap, the other port's page may have come first
                del holders[address]
        if not self.members[port.network]:
            del self.members[port.network], self._holders[port.network]
        self._flip_membership(port, before)

    def _flip_membership(self, port: Port, before: _Before) -> None:
        """Flipping comes out right in any order, also where two ports swap an address."""
        for group in port.security_groups:
            self.grouped[group] ^= {port.name}
            rows = self.rows.setdefault((group, port.network), {})
            for row, bit in (row_of(ipaddress.ip_address(ip).packed) for ip in port.ips):
                bits = rows.pop(row, 0)
                before.setdefault((group, port.network, row), bits)
                if bits != bit:
                    rows[row] = bits ^ bit
            if not rows:
                del self.rows[group, port.network]
            if not self.grouped[group]:
                del self.grouped[group]
