"""Works out a change of the catalog, and leaves the catalog as it is.

A draft takes entries, checks them against each other and against what is declared, and allocates what they
leave out. What was allocated before is kept, so the same entries give no change the second time. Any fault
raises ValueError before anything is stored.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Any

from msgspec.structs import replace

from ...wire.layout import MAX_TENANT
from ...wire.links.networks import MAX_IPS, Ip, Network, Port
from ...wire.links.security_groups import SecurityGroup
from .allocation import candidate_ips, candidate_macs, misfit
from .catalog import Catalog, Change
from .entries import Entry, about
from .pending import Pending
from .routing import RoutingDraft
from .usage import Usage


class Draft:
    """Deletions come first, then each kind in its turn. `force` allows what would cut a bound port off."""

    def __init__(
        self, catalog: Catalog, usage: Usage, edge_name: Callable[[int], str], force: bool = False
    ) -> None:
        self.catalog = catalog
        self.next_tenant = catalog.next_tenant
        self._usage = usage
        self._edge_name = edge_name
        self._force = force
        self._networks = Pending("network", catalog.networks)
        self._groups = Pending("security_group", catalog.security_groups)
        self._ports = Pending("port", catalog.ports)
        self._routing = RoutingDraft(catalog, self._networks, self._ports)
        self._pending: dict[str, Pending[Any]] = {
            "network": self._networks,
            "security_group": self._groups,
            "port": self._ports,
            "router": self._routing.routers,
            "floating_ip": self._routing.floating,
        }
        self._claimed: dict[tuple[str, str], str] = {}  # by network and address: a port of this draft
        self._candidates: dict[tuple[str, bool], Iterator[Ip]] = {}

    def delete(self, kind: str, names: Iterable[str]) -> None:
        for name in names:
            if kind == "port":
                with about(f"port {name!r}"):
                    self._check_unbound(self.catalog.ports[name], "it would be deleted")
            self._pending[kind].changes[name] = None

    def put(self, kind: str, entries: Sequence[Entry]) -> None:
        {
            "network": self._put_networks,
            "security_group": self._put_groups,
            "port": self._put_ports,
            "router": self._routing.put_routers,
            "floating_ip": self._routing.put_floating,
        }[kind](entries)

    def record(self, kind: str, name: str) -> Any:
        return self._pending[kind].need(name)

    def change(self) -> Change:
        for name, network in self._networks.differing().items():
            with about(f"network {name!r}"):
                self._check_members(name, network)
        self._check_groups()
        self._routing.check()
        fields: dict[str, Any] = {k: v for one in self._pending.values() for k, v in one.fields().items()}
        return Change(**fields)

    def _put_groups(self, entries: Sequence[Entry]) -> None:
        self._groups.changes |= {entry["name"]: SecurityGroup(**entry) for entry in entries}

    def _put_networks(self, entries: Sequence[Entry]) -> None:
        named = {entry["name"] for entry in entries}.union(self._networks.changes)
        taken = {one.tenant: name for name, one in self.catalog.networks.items() if name not in named}
        for entry in sorted(entries, key=lambda entry: self._known_tenant(entry) is None):
            name = entry["name"]
            with about(f"network {name!r}"):
                tenant = self._known_tenant(entry) or self._free_tenant(taken)
                if taken.setdefault(tenant, name) != name:
                    raise ValueError(f"tenant {tenant} belongs to network {taken[tenant]!r}")
            self._networks.changes[name] = replace(Network(**{"tenant": 0, **entry}), tenant=tenant)

    def _put_ports(self, entries: Sequence[Entry]) -> None:
        """Addresses that are kept come first, then those that are named, and new ones last."""
        self._ports.changes |= dict.fromkeys(entry["name"] for entry in entries)
        ports: dict[str, Port] = {}
        for step in (self._keep, self._claim, self._allocate):
            for entry in entries:
                name = entry["name"]
                try:
                    ports[name] = step(entry, ports.get(name) or Port(**{"mac": "", "ips": (), **entry}))
                except ValueError as error:
                    raise ValueError(f"port {name!r}: {error}") from None
        self._ports.changes |= ports

    def _known_tenant(self, entry: Entry) -> int | None:
        old = self.catalog.networks.get(entry["name"])
        return entry.get("tenant") or (old.tenant if old else None)

    def _free_tenant(self, taken: Collection[int]) -> int:
        for tenant in range(self.next_tenant, MAX_TENANT + 1):
            if tenant not in taken and not self._usage.has_tenant(tenant):
                self.next_tenant = tenant + 1
                return tenant
        raise ValueError("all tenant numbers have been allocated once: give it a `tenant`")

    def _keep(self, entry: Entry, port: Port) -> Port:
        network, old = self._networks.need(port.network), self.catalog.ports.get(port.name)
        if network.external:
            raise ValueError(f"network {network.name!r} is external, and has no ports: use a floating IP")
        for group in port.security_groups:
            self._groups.need(group)
        if old is None:
            return port
        if old.owner != port.owner:
            raise ValueError(
                f"it belongs to the edge {old.owner}, which created it" if old.owner else "its name is taken"
            )
        if "mac" not in entry:
            port = replace(port, mac=old.mac)
            self._take(port, old.mac)
        if "ips" not in entry:
            kept = (
                [ip for ip in old.ips if misfit(network, ip) is None] if old.network == port.network else []
            )
            if lost := [ip for ip in old.ips if ip not in kept]:
                self._check_unbound(old, f"it would lose {lost[0]}")
            port = replace(port, ips=tuple(kept))
            for ip in kept:
                self._take(port, ip)
        return port

    def _claim(self, entry: Entry, port: Port) -> Port:
        if "mac" in entry:
            self._take(port, port.mac)
        for ip in entry.get("ips", ()):
            if cause := misfit(self._networks.need(port.network), ip) or self._routing.misfit(
                port.network, ip
            ):
                raise ValueError(cause)
            self._take(port, ip)
        return port

    def _allocate(self, entry: Entry, port: Port) -> Port:
        network, mac, ips = self._networks.need(port.network), port.mac, port.ips
        if not mac:
            macs = ((one.hex(":"), one) for one in candidate_macs(network.tenant, port.name))
            mac = self._first_free(port, network, macs) or ""
        for ipv6 in () if "ips" in entry else sorted({":" in one for one in network.subnets}):
            if all((":" in ip) != ipv6 for ip in ips) and len(ips) < MAX_IPS:
                ips = (*ips, self._free_ip(port, network, ipv6))
        return replace(port, mac=mac, ips=ips)

    def _free_ip(self, port: Port, network: Network, ipv6: bool) -> str:
        if (key := (network.name, ipv6)) not in self._candidates:
            self._candidates[key] = candidate_ips(network, ipv6, self.catalog.latest(*key))
        if ip := self._first_free(port, network, ((str(one), one.packed) for one in self._candidates[key])):
            return ip
        raise ValueError(f"network {network.name!r} has no free IPv{6 if ipv6 else 4} address")

    def _first_free(
        self, port: Port, network: Network, candidates: Iterable[tuple[str, bytes]]
    ) -> str | None:
        """An address that a host is heard to use is not free, though nobody has declared it."""
        for text, packed in candidates:
            if self._holder(network.name, text) is None and not self._usage.has_address(
                network.tenant, packed
            ):
                self._take(port, text)
                return text
        return None

    def _holder(self, network: str, address: str) -> str | None:
        holder = self.catalog.holder(network, address)
        return self._claimed.get((network, address), None if holder in self._ports.changes else holder)

    def _take(self, port: Port, address: str) -> None:
        if (holder := self._holder(port.network, address)) not in (None, port.name):
            raise ValueError(f"{address} belongs to port {holder!r}")
        self._claimed[port.network, address] = port.name

    def _check_unbound(self, port: Port, harm: str) -> None:
        edge = None if self._force else self._usage.edge_of(port, self.catalog.networks[port.network])
        if edge is not None:
            raise ValueError(
                f"it is in use on {self._edge_name(edge)}, and {harm}: detach it, or use --force"
            )

    def _check_members(self, name: str, network: Network | None) -> None:
        """Those that this draft leaves as they are."""
        members = [one for one in self.catalog.members.get(name, ()) if one not in self._ports.changes]
        if (network is None or network.external) and members:
            raise ValueError(f"it still has {len(members):,} ports, such as {members[0]!r}")
        for member in members if network else ():
            for ip in self.catalog.ports[member].ips:
                if network and (cause := misfit(network, ip)):
                    raise ValueError(f"its port {member!r} would no longer fit: {cause}")

    def _check_groups(self) -> None:
        differing = self._groups.differing()
        gone = [name for name, group in differing.items() if group is None]
        for name in gone:
            if members := sorted(self.catalog.grouped.get(name, set()) - self._ports.changes.keys()):
                raise ValueError(
                    f"security group {name!r}: it still has {len(members):,} ports, such as {members[0]!r}"
                )
        for group in self._groups.values() if gone else filter(None, differing.values()):
            with about(f"security group {group.name!r}"):
                for remote in filter(None, (rule.remote_group for rule in group.rules)):
                    self._groups.need(remote)
