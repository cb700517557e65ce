"""The network that LazyCtrl and OVN are each given: its edges, its ports, and the hosts that ping."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from benchmarks.figures import PATCHED
from benchmarks.ovn.database import attach, insert
from benchmarks.standins import FIRST_ADDRESS
from lazyctrl.lab.machines import Machines
from lazyctrl.lab.network import each
from lazyctrl.lab.sandbox import UNDERLAY
from lazyctrl.lab.spec import Host, Spec
from lazyctrl.wire.addresses import dotted

REAL = SOURCE, NEAR, ACROSS, STRANGER = "e1", "e2", "e3", "e4"
GROUP_SIZE = 46

Columns = Callable[[Host], dict[str, str]]  # the external ids by which a system knows a port


@dataclass(frozen=True)
class Site:
    """Ports go round the edges, so each of a tenant's ports is on another edge.

    SOURCE and NEAR are in one group, ACROSS and STRANGER in another. STRANGER has none of SOURCE's tenants.
    """

    edge_count: int
    port_count: int
    tenant_size: int
    samples: int  # of each kind of new port; there are twice as many of each kind of first ping
    stride: int = 0  # between a tenant's addresses, if each has a subnet of its own and a partner by a router

    @cached_property
    def edges(self) -> list[str]:
        real = {0: SOURCE, 1: NEAR, 2: ACROSS, self.edge_count // 2: STRANGER}
        return [real.get(number, f"s{number}") for number in range(self.edge_count)]

    @cached_property
    def others(self) -> dict[str, str]:
        """The tunnel address of each edge that is not real."""
        return {edge: dotted(FIRST_ADDRESS + n) for n, edge in enumerate(self.edges) if edge not in REAL}

    @cached_property
    def ports(self) -> list[Host]:
        """Their numbers start from 2, since a declared network keeps its first address."""
        places = [
            (self.edges[n % self.edge_count], *divmod(n, self.tenant_size)) for n in range(self.port_count)
        ]
        if not self.stride:
            return [Host(f"h{n}", edge, n, 1 + tenant) for n, (edge, tenant, _) in enumerate(places, 2)]
        # Ports that are far apart in the round would never both be on real edges, so some are moved.
        for first in range(0, self.edge_count * self.samples, self.edge_count):
            partner = (first // self.tenant_size ^ 1) * self.tenant_size + self.tenant_size // 2
            places[partner] = (NEAR, *places[partner][1:])
        numbered = (
            (edge, 1 + tenant, (1 + tenant << 16) + 2 + self.stride * place) for edge, tenant, place in places
        )
        return [Host(f"h{number}", edge, number, tenant) for edge, tenant, number in numbered]

    @cached_property
    def trios(self) -> list[list[Host]]:
        """Hosts of one tenant on SOURCE, NEAR and ACROSS. Only these have a network stack behind the port.

        With routers they are pairs: one on SOURCE, and one of its partner network on NEAR.
        """
        if self.stride:
            near = {host.tenant: host for host in self.ports if host.edge == NEAR}
            sources = self.ports[: self.edge_count * self.samples : self.edge_count]
            return [[source, near[partner_of(source.tenant)]] for source in sources]
        rows = (self.ports[first : first + 3] for first in range(0, self.port_count, self.edge_count))
        return [row for row in rows if row[0].tenant == row[-1].tenant][: 2 * self.samples]

    def declarations(self) -> dict[str, list[dict]]:
        """With routers each network has a group, which takes in all that its partner's group sends."""
        tenants = sorted({host.tenant for host in self.ports})
        subnet = "10.{}.0.0/16" if self.stride else "10.0.0.0/8"
        networks = [{"name": f"t{one}", "tenant": one, "subnets": [subnet.format(one)]} for one in tenants]
        if not self.stride:
            return {"network": networks, "port": list(map(entry_of, self.ports))}
        groups = [
            {"name": f"g{one}", "rules": [{"direction": "in", "remote": f"g{partner_of(one)}"}]}
            for one in tenants
        ]
        return {
            "network": networks,
            "security_group": [*groups, {"name": "none"}],
            "port": [entry_of(host) | {"security_groups": [f"g{host.tenant}"]} for host in self.ports],
            "router": [{"name": f"r{one}", "networks": [f"t{one}", f"t{one + 1}"]} for one in tenants[::2]],
        }

    def newcomers(self) -> Iterator[tuple[Host, Host]]:
        """Each new host, after the one that pings it."""
        for turn, (source, *_) in enumerate(() if self.stride else self.trios):
            number = self.port_count + 2 + turn
            yield source, Host(f"h{number}", (NEAR, STRANGER)[turn % 2], number, source.tenant)

    def spec(self, *central_flags: str) -> Spec:
        """Real edges lead their groups, since a stand-in cannot be a designated switch."""
        rest = iter(self.others)
        groups = [[*real, *islice(rest, GROUP_SIZE - 2)] for real in (REAL[:2], REAL[2:])]
        groups += iter(lambda: list(islice(rest, GROUP_SIZE)), [])
        return Spec(
            list(REAL), groups, central_flags=list(central_flags), gfib="native", ovs=str(PATCHED), tls=False
        )

    def populate(self, machines: Machines, spec: Spec, columns: Columns) -> None:
        """Gives the real edges their ports, and the underlay the addresses of all other edges."""
        addresses = [f"ip address add {address}/16 dev underlay" for address in self.others.values()]
        machines.shell(UNDERLAY, "ip link set lo up", *addresses)
        wired = [host for trio in self.trios for host in trio]
        each(lambda host: _wire(machines, spec, host), [*wired, *(new for _, new in self.newcomers())])
        for edge in REAL:
            command = "ovs-vsctl --timeout=60"
            for host in (host for host in self.ports if host.edge == edge):
                command += f" -- add-port br-int {host.name} -- set Interface {host.name}"
                command += "" if host in wired else " type=internal"
                command += "".join(f" 'external_ids:{key}=\"{text}\"'" for key, text in columns(host).items())
            machines.shell(edge, command)


def partner_of(tenant: int) -> int:
    return (tenant - 1 ^ 1) + 1


def entry_of(host: Host) -> dict[str, object]:
    return {"name": host.name, "network": f"t{host.tenant}", "mac": host.mac, "ips": [host.ip]}


def _wire(machines: Machines, spec: Spec, host: Host) -> None:
    machines.add_namespace(host.name)
    machines.shell(
        host.name,
        f"ip link add eth0 address {host.mac} mtu {spec.tenant_mtu} type veth"
        f" peer name {host.name} mtu {spec.tenant_mtu} netns {host.edge}",
        machines.offloads("eth0"),
        f"ip address add {host.ip}/8 dev eth0",
        "ip link set eth0 up",
        f"ip -n {host.edge} link set {host.name} up",
    )


def plug(host: Host, columns: Columns) -> list[dict]:
    """What `ovs-vsctl add-port` would send."""
    return [
        insert("Interface", "interface", name=host.name, external_ids=["map", list(columns(host).items())]),
        insert("Port", "port", name=host.name, interfaces=["named-uuid", "interface"]),
        attach("Bridge", "br-int", "port"),
    ]
