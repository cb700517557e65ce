"""What a lab is made of, and its address plan."""

import ipaddress
import re
from collections import Counter
from collections.abc import Sequence
from typing import Literal

import msgspec

from ..flowsets import Fabric
from ..wire.layout import VXLAN_OVERHEAD
from .sandbox import UNDERLAY, check_name

CENTRAL, OUTSIDE, REPLAY = "central", "outside", "replay"
AGENT, SWITCH, DATABASE, ETCD = "agent", "ovs-vswitchd", "ovsdb-server", "etcd"  # daemons, besides central
MAX_EDGES = 1000  # the underlay is one Linux bridge
MAX_CONTROLLERS = 9
STAGE = 32  # edges that start together. A lab with more is *large*
UNDERLAY_NETWORK = ipaddress.IPv4Network("198.18.0.0/16")  # set aside for benchmarks; no route leads out


# A host's port on its edge has its name, and these are the edge's own devices.
_DEVICES = re.compile(r"lo|eth\d|mgmt|br-.*|ovs-.*|to-.*|vxlan_sys.*|all|default")


class Binding(msgspec.Struct, frozen=True):
    """The declared port that a host is bound to."""

    port: str
    network: str
    mac: str
    addresses: tuple[str, ...]  # each with the length of its subnet
    mtu: int | None = None
    own: bool = False  # it was declared for this host, and goes with it


class Host(msgspec.Struct, frozen=True):
    """A namespace with a kernel's own network stack, on one port of an edge."""

    name: str
    edge: str
    number: int  # gives the addresses, so that hosts of different tenants can be twins
    tenant: int = 1
    announced: bool = True  # the port has `attached-mac`; otherwise the host must be learned
    ipv6: bool = False
    binding: Binding | None = None

    @property
    def mac(self) -> str:
        return self.binding.mac if self.binding else (b"\x02\x00" + self.number.to_bytes(4)).hex(":")

    @property
    def ip(self) -> str:
        return self._declared(".") if self.binding else str(ipaddress.IPv4Address("10.0.0.0") + self.number)

    @property
    def ip6(self) -> str:
        return self._declared(":") if self.binding else str(ipaddress.IPv6Address("fd00::") + self.number)

    def _declared(self, mark: str) -> str:
        addresses = self.binding.addresses if self.binding else ()
        return next((address.partition("/")[0] for address in addresses if mark in address), "")


class Feed(msgspec.Struct, frozen=True):
    """A port whose far end has no address, and is in the node `replay`."""

    device: str  # the name of both ends
    edge: str
    tenant: int


class FabricSpec(msgspec.Struct):
    kind: Literal["fat-tree", "leaf-spine"] = "fat-tree"
    size: int = 4  # pods, or spines
    mbps: float = 20.0
    settings: dict[str, float] = {}  # further keys of central's --fabric file

    def build(self, edges: Sequence[str]) -> Fabric:
        if self.kind == "fat-tree":
            return Fabric.fat_tree(self.size, self.mbps * 1e6, edges=edges)
        return Fabric.leaf_spine(len(edges), self.size, self.mbps * 1e6, edges=edges)


class Spec(msgspec.Struct):
    edges: list[str]
    groups: list[list[str]] | None = None  # the starting groups
    guests: dict[str, list[str]] = {}
    hosts: list[Host] = []
    central_flags: list[str] = []
    edge_flags: list[str] = []
    gfib: Literal["auto", "native", "agent"] = "auto"
    ovs: str | None = None  # a prefix that ovs-patches/build has installed to
    stock_edges: list[str] = []  # run the system's Open vSwitch in spite of `ovs`
    datapath: Literal["netdev", "system"] = "netdev"
    controllers: list[str] = msgspec.field(default_factory=lambda: [CENTRAL])
    etcd: int = 0  # members; with none, the one controller runs on SQLite
    etcd_quota: int = 0  # bytes, or 0 for etcd's own default
    pool: int = 0  # how many more controllers may be started on demand
    fabric: FabricSpec | None = None  # tenants' traffic takes it, and control traffic the underlay
    managed: list[str] = []  # edges that reach the controllers by a port of their own, outside Open vSwitch
    gateways: list[str] = []  # edges with a bridge to the external network, where the node `outside` is
    feeds: list[Feed] = []
    tls: bool = True
    mtu: int = 1500  # of the underlay
    directory: str = "/"  # where the daemons run, and so where relative paths in their flags start

    def __post_init__(self) -> None:
        self.check()

    def check(self) -> None:
        if not 1 <= len(self.edges) <= MAX_EDGES:
            raise ValueError(f"a lab has 1 to {MAX_EDGES} edges, not {len(self.edges)}")
        if len(self.controllers) > MAX_CONTROLLERS or max(self.etcd, self.pool) > MAX_CONTROLLERS:
            raise ValueError(
                f"a lab has at most {MAX_CONTROLLERS} controllers, spare ones, and members of etcd"
            )
        if not self.etcd and (self.pool or len(self.controllers) != 1):
            raise ValueError("more than one controller needs etcd")
        nodes = [check_name(name, "node") for name in self.nodes()]
        if len(set(nodes)) < len(nodes):
            twice = Counter(nodes).most_common(1)[0][0]
            raise ValueError(f"each edge and host of a lab needs a name of its own, and {twice!r} is taken")

    def nodes(self) -> list[str]:
        switches = self.fabric.build(self.edges).turning_points if self.fabric else ()
        return [
            UNDERLAY,
            *self.machines(),
            *switches,
            *[OUTSIDE] * bool(self.gateways),
            *[REPLAY] * bool(self.feeds),
            *(host.name for host in self.hosts),
        ]

    def check_node(self, node: str) -> str:
        if node not in self.nodes():
            raise ValueError(f"the lab has no node {node!r}; `lab status` lists them, besides underlay")
        return node

    def check_edge(self, edge: str) -> str:
        if edge not in self.edges:
            raise ValueError(f"the lab has no edge {edge!r}; `lab status` lists them")
        return edge

    def daemon(self, node: str, daemon: str | None = None) -> str:
        """Checks the name of a node's daemon. The default is its agent, its central or its etcd."""
        if self.check_node(node) not in self.machines():
            raise ValueError(f"{node} runs no daemon: name an edge, a controller or a member of etcd")
        own = (
            [AGENT, SWITCH, DATABASE]
            if node in self.edges
            else [CENTRAL if node in self.controllers else ETCD]
        )
        if daemon is not None and daemon not in own:
            raise ValueError(f"{node} runs {' and '.join(own)}, and no {daemon!r}")
        return daemon or own[0]

    def machines(self) -> list[str]:
        return [*self.etcd_nodes(), *self.controllers, *self.edges]

    def etcd_nodes(self) -> list[str]:
        return [f"etcd{number}" for number in range(1, self.etcd + 1)]

    @property
    def is_large(self) -> bool:
        """Such a lab needs settings that no real host has, to fit on one machine."""
        return len(self.edges) > STAGE

    def stages(self) -> list[list[str]]:
        """Group after group, since each member that joins changes the others' filters."""
        order = [name for members in self.groups or () for name in members if name in self.edges]
        order = list(dict.fromkeys((*order, *self.edges))) if self.is_large else self.edges
        return [order[first : first + STAGE] for first in range(0, len(order), STAGE)]

    @property
    def tenant_mtu(self) -> int:
        return self.mtu - VXLAN_OVERHEAD

    def address(self, node: str) -> str:
        for first, nodes in ((257, self.edges), (1, self.controllers), (11, self.etcd_nodes())):
            if node in nodes:
                return str(UNDERLAY_NETWORK[first + nodes.index(node)])
        raise ValueError(f"the lab has no machine {node!r}")

    def management_address(self, edge: str) -> str:
        return str(UNDERLAY_NETWORK[-2 - self.edges.index(edge)])

    def spare_addresses(self, node: str) -> list[str]:
        """For the controllers that this one may start on its machine."""
        first = 101 + 10 * self.controllers.index(node) if node in self.controllers else None
        return [] if first is None else [str(UNDERLAY_NETWORK[first + place]) for place in range(self.pool)]

    def mac(self, node: str) -> str:
        return (b"\x02\x4c" + ipaddress.IPv4Address(self.address(node)).packed).hex(":")

    def uplink(self, node: str) -> str:
        """The node's port on the underlay's bridge."""
        return f"u{int(ipaddress.IPv4Address(self.address(node))) & 0xFFFF}"


def patient_flags(edges: int) -> list[str]:
    """For central. All nodes share this machine's cores, and one that waits for its turn has not failed."""
    return ["--keepalive", str(max(0.5, edges / STAGE)), "--misses", "40"]


def is_host_name(name: str) -> bool:
    return bool(re.fullmatch(r"\w[\w.-]{0,14}", name, re.ASCII)) and not _DEVICES.fullmatch(name)


def numbered_edges(count: int) -> list[str]:
    return [f"e{number}" for number in range(1, count + 1)]


def spread_hosts(edges: Sequence[str], per_edge: int, tenants: int = 1, ipv6: bool = False) -> list[Host]:
    """Hosts h1, h2 and so on. Each edge's hosts take the tenants in turn."""
    places = [(edge, 1 + place % tenants) for edge in edges for place in range(per_edge)]
    return [Host(f"h{n}", edge, n, tenant, ipv6=ipv6) for n, (edge, tenant) in enumerate(places, 1)]
