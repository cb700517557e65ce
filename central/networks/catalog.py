"""All declared networks and ports, with the indexes that allocation and binding need."""

import uuid
from collections import defaultdict
from collections.abc import Iterable

from ...wire.links.messages import Record
from ...wire.links.networks import Network, Port

FIRST_TENANT = 100_000  # that is allocated: far from tags, and from the numbers that people pick
_IDS = uuid.UUID("7d1b0a52-4c61-5a79-8374-726c706f7274")


class Change(Record, frozen=True):
    """Records that are new or replace others, and the names of those that go."""

    networks: tuple[Network, ...] = ()
    ports: tuple[Port, ...] = ()
    gone_networks: tuple[str, ...] = ()
    gone_ports: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.networks) + len(self.ports) + len(self.gone_networks) + len(self.gone_ports)


def id_of(port: str) -> str:
    """libvirt takes only a UUID for an `iface-id`, so each port answers to one, which follows its name."""
    return str(uuid.uuid5(_IDS, port))


class Catalog:
    def __init__(self, changes: Iterable[Change] = (), next_tenant: int = FIRST_TENANT) -> None:
        self.networks: dict[str, Network] = {}
        self.ports: dict[str, Port] = {}
        self.members: defaultdict[str, dict[str, None]] = defaultdict(dict)  # ports' names, by network
        self.owned: defaultdict[str, set[str]] = defaultdict(set)  # the same by the edge that created them
        # An edge that is away may still hold a deleted network's ports, so no number is allocated twice.
        self.next_tenant = next_tenant
        self._holders: defaultdict[str, dict[str, str]] = defaultdict(dict)  # by network and address
        self._latest: dict[tuple[str, bool], str] = {}
        self._by_id: dict[str, str] = {}
        for change in changes:
            self.apply(change, next_tenant)

    def __len__(self) -> int:
        return len(self.networks) + len(self.ports)

    def whole(self) -> Change:
        return Change(tuple(self.networks.values()), tuple(self.ports.values()))

    def find(self, name_or_id: str) -> Port | None:
        return self.ports.get(name_or_id) or self.ports.get(self._by_id.get(name_or_id.lower(), ""))

    def holder(self, network: str, address: str) -> str | None:
        """The port that has a MAC or IP address."""
        return self._holders[network].get(address) if network in self._holders else None

    def latest(self, network: str, ipv6: bool) -> str | None:
        """The address that was last given to a port."""
        return self._latest.get((network, ipv6))

    def apply(self, change: Change, next_tenant: int) -> None:
        self.next_tenant = next_tenant
        for name in change.gone_ports:
            self._remove(name)
        for name in change.gone_networks:
            self.networks.pop(name, None)
            for ipv6 in (False, True):
                self._latest.pop((name, ipv6), None)
        self.networks |= {network.name: network for network in change.networks}
        for port in change.ports:
            self._remove(port.name)
            self._add(port)

    def _add(self, port: Port) -> None:
        self.ports[port.name] = port
        self.members[port.network][port.name] = None
        self._by_id[id_of(port.name)] = port.name
        if port.owner:
            self.owned[port.owner].add(port.name)
        self._holders[port.network] |= dict.fromkeys((port.mac, *port.ips), port.name)
        self._latest |= {(port.network, ":" in ip): ip for ip in port.ips}

    def _remove(self, name: str) -> None:
        if (port := self.ports.pop(name, None)) is None:
            return
        del self._by_id[id_of(name)], self.members[port.network][name]
        if port.owner:
            self.owned[port.owner].discard(name)
        holders = self._holders[port.network]
        for address in (port.mac, *port.ips):
            if holders.get(address) == name:  # in a swap, the other port may have come first
                del holders[address]
        if not self.members[port.network]:
            del self.members[port.network], self._holders[port.network]
