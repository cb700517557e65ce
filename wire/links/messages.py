"""The messages of the control, state and peer links.

They are MessagePack maps. A later release may add fields with defaults and new kinds of message without
changing VERSION: a reader passes over those that it does not know. A kind's name on the wire is its `tag`,
or else its class's name, and never changes.
"""

import ipaddress
from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from ...bloom import BITS_PER_KEY, MAX_BYTES, BloomFilter
from ...flowsets import Fabric, FlowSet, FlowSetPolicy, Move, Subnet
from ..addresses import NAME_PATTERN
from ..layout import MAX_TENANT
from ..openflow.fields import PORTS

VERSION = 1
REVISION = 1  # of an agent. From 1 it takes quiet keep-alives, and guests' filters on demand and by its group
DIGESTS = 2**31 - 1

Address = Annotated[int, Meta(ge=1, lt=2**32)]
Count = Annotated[int, Meta(ge=0)]
Tenant = Annotated[int, Meta(ge=1, le=MAX_TENANT)]
Mac = Annotated[bytes, Meta(min_length=6, max_length=6)]
Name = Annotated[str, Meta(pattern=NAME_PATTERN)]


class Record(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    pass


class Message(Record, tag=True, frozen=True):
    pass


class Standing(Record, frozen=True):
    """On what grounds a port holds a MAC address. It settles who gives way when two do."""

    learned: bool = False  # the port does not declare the address
    locked: bool = False
    vlan: Annotated[int, Meta(ge=0, le=4095)] = 0  # the tenant's own, in which the host was first heard

    def bars(self, rival: "Standing") -> bool:
        return self.locked and rival.learned


class Host(Record, frozen=True):
    tenant: Tenant
    mac: Mac
    ips: tuple[bytes, ...] = ()
    active: bool = True  # False: announced by its port, and not heard yet
    standing: Standing = Standing()
    locked_ips: Count = 0  # its port is locked to so many, which are the first of `ips`
    aliases: tuple[Mac, ...] = ()  # of those `ips` that are next hops of static routes

    def __post_init__(self) -> None:
        if any(len(ip) not in (4, 16) for ip in self.ips):
            raise ValueError("an IP address has 4 or 16 bytes")


class Advert(Record, frozen=True):
    """An edge's L-FIB as its peers hold it. Each is complete, so a newer one simply replaces an older."""

    edge: Address
    version: Count
    filter: Annotated[bytes, Meta(max_length=MAX_BYTES + 2)]
    tenants: tuple[Tenant, ...] = ()
    signature: bytes = b""  # on peer links under TLS
    # The last two bytes of each MAC address, with which a stock switch screens misses. They are left out
    # with guests on demand, and are not signed: wrong ones only send a frame by way of central.
    endings: Annotated[bytes, Meta(max_length=2 << 16)] | None = None
    closed: tuple[Tenant, ...] = ()  # for central: those whose ports are all locked, and so hide no host
    routed: tuple[Tenant, ...] = ()  # for central: those that it routes to, with ports there or not

    def __post_init__(self) -> None:
        BloomFilter.decode(self.filter)


class Policy(Record, frozen=True):
    """One entry of the policy list. What is None matches anything."""

    action: Literal["allow", "deny", "central"]
    tenant: Tenant | None = None
    src: str | None = None
    dst: str | None = None
    protocol: Annotated[int, Meta(ge=0, le=255)] | None = None
    port: Annotated[int, Meta(ge=0, le=65535)] | None = None

    def __post_init__(self) -> None:
        for network in filter(None, (self.src, self.dst)):
            ipaddress.ip_network(network)
        if self.port is not None and self.protocol not in PORTS:
            raise ValueError("a port needs the protocol tcp, udp or sctp")


class Exclusion(Record, frozen=True):
    """A host, or all of a tenant, that is left out of the filters and of the traffic matrix."""

    tenant: Tenant
    mac: Mac | None = None


class Settings(Record, frozen=True):
    """What central sets for the whole network."""

    mode: Literal["lazy", "normal"] = "lazy"
    rules: Literal["host", "flow"] = "host"
    idle_timeout: Annotated[int, Meta(ge=1, le=65535)] = 60
    filter_bits: Annotated[float, Meta(gt=0, le=256)] = BITS_PER_KEY
    backups: Count = 1
    keepalive: Annotated[float, Meta(ge=0.01, le=60)] = 0.2
    misses: Annotated[int, Meta(ge=2)] = 3
    arp_wait: Annotated[float, Meta(ge=0, le=1)] = 0.02
    report_interval: Annotated[float, Meta(gt=0)] = 1.0
    policy: tuple[Policy, ...] = ()
    excluded: frozenset[Exclusion] = frozenset()
    fabric: bool = False
    filters: Count = 0  # each edge's budget, whose rest goes to guests on demand; 0 for no such guests

    @property
    def has_guests(self) -> bool:
        """Whether misses bring guests on demand."""
        return self.mode == "lazy" and self.filters > 0

    @property
    def moment(self) -> float:
        """The step of the timers that work round a fault before there is a verdict: by default 25 ms."""
        return self.keepalive * self.misses / 24

    def excludes(self, tenant: int, mac: bytes) -> bool:
        excluded = self.excluded
        return bool(excluded) and (Exclusion(tenant, mac) in excluded or Exclusion(tenant) in excluded)


class Identity(Record, frozen=True):
    name: Name
    address: Address
    mac: Mac  # of the interface that has the tunnel address; it orders the ring
    datapath_id: bytes
    capacity: Count = 1000  # the most filters that the edge will hold
    gfib: Literal["agent", "native"] = "agent"
    key: bytes = b""  # of its certificate; central fills it in
    port_misses: Count = 0  # its budgets of requests a second, or 0 if it does not say
    tenant_misses: Count = 0
    revision: Count = 0
    externals: tuple[Name, ...] = ()  # the external networks that it has a bridge to


# From an edge to central.


class Report(Message, frozen=True):
    """Changes to an L-FIB since version `since`, or all of it if that is None."""

    advert: Advert
    version: Count
    since: Count | None
    hosts: tuple[Host, ...] = ()
    gone: tuple[tuple[Tenant, Mac], ...] = ()


class Hello(Message, frozen=True):
    identity: Identity
    relay: Address | None = None  # the ring neighbour that carries this link


class Sealed(Record, frozen=True):
    """One member's State, encoded and signed."""

    edge: Address
    serial: Count
    body: bytes
    signature: bytes = b""


class State(Message, frozen=True):
    """The state link's message: members' reports, and their new flows by source and destination edge."""

    reports: tuple[Report, ...] = ()
    flows: dict[Address, dict[Address, Count]] = {}
    sealed: tuple[Sealed, ...] = ()


class EdgeKeepAlive(Message, tag="Health", frozen=True):
    """An edge's keep-alive to central, with what it knows of failures."""

    version: Count = 0
    designated: Address | None = None
    ready: bool = False  # the bridge has its rules
    switch_down: bool = False
    pressure: Annotated[float, Meta(ge=0, le=1)] = 0.0  # the share of a core that the agent uses
    unheard: tuple[Address, ...] = ()  # whose keep-alives are missing
    unreachable: tuple[Address, ...] = ()  # whose switches do not answer through the tunnel
    detours: dict[Address, Address] = {}
    stall: Annotated[float, Meta(ge=0, le=3600)] = 0.0  # seconds for which its switch may stop, and be well
    warnings: tuple[str, ...] = ()  # of limits that it has reached
    doubted: tuple[Address, ...] = ()  # whose keep-alives are late, or whose links have closed
    guests: Count = 0  # a digest of the guests' filters that it holds
    asks: bool = False  # it wants a keep-alive in return
    serves: tuple[Count, ...] = ()  # the routers, by number, whose active gateway it is


class HeldGuests(Message, frozen=True):
    """The versions of all the filters that an edge holds from outside its group."""

    versions: dict[Address, Count] = {}

    def digest(self) -> int:
        """A sum, so that central can keep its own up to date one guest at a time."""
        return sum(edge * (version + 1) for edge, version in self.versions.items()) % DIGESTS


class FabricReport(Message, frozen=True):
    """An edge's load and flow-sets, and how far it has followed the plan of this epoch."""

    epoch: int
    checked: bool  # every route that is its share of the plan's has answered a probe, or is listed as dead
    drained: bool
    rates: dict[str, Annotated[float, Meta(ge=0, le=1e18)]] = {}  # bits a second, by egress edge
    flow_sets: tuple[FlowSet, ...] = ()
    dead: tuple[tuple[str, str], ...] = ()  # egress edges and routes
    alive: tuple[tuple[str, str], ...] = ()  # the same; only while some are dead
    steered: bool = False  # its tables are by destination, and it shares the checking of links


# From central to an edge.


class Welcome(Message, frozen=True):
    version: Count = 0  # the newest that central has seen from this edge, which must go on from there
    quiet: Annotated[float, Meta(ge=0)] = (
        0.0  # seconds between keep-alives while all is well, if that is seldom
    )
    key: bytes = b""  # with which this controller signs what it sends by way of a designated switch


class Refusal(Message, frozen=True):
    reason: str
    final: bool = False  # trying again cannot help
    leader: Address | None = None  # the controller of a cluster to try instead


class Assignment(Message, frozen=True):
    """An edge's place in the network, with the filters that it needs there."""

    settings: Settings
    group: tuple[Address, ...]  # in order of succession: the designated switch, its backups, the rest
    ring: tuple[Address, ...] = ()
    guests: tuple[Address, ...] = ()
    outages: tuple[Address, ...] = ()
    names: dict[Address, Name] = {}
    adverts: tuple[Advert, ...] = ()
    kept: tuple[Address, ...] = ()  # peers that it loses, which stay as guests on demand
    confirms: bool = False  # central tells the agent of each answer, and heeds `Flag.SENT`


class Roster(Message, frozen=True):
    """The addresses of all edges, packed: all of them, or those to add."""

    addresses: bytes
    complete: bool = False


class Tenants(Message, frozen=True):
    """The packed addresses of the edges that have ports of each of these tenants."""

    edges: dict[Tenant, bytes]


class Keys(Message, frozen=True):
    """The public keys with which these peers sign their adverts."""

    keys: dict[Address, bytes]


class Controllers(Message, frozen=True):
    """The members of the cluster, all of which the bridge must connect to."""

    addresses: tuple[Address, ...]


class Revoked(Message, frozen=True):
    """The fingerprints of keys that nobody may use any more. Such a list only ever grows."""

    keys: tuple[bytes, ...] = ()


class FabricPlan(Message, frozen=True):
    epoch: int
    fabric: Fabric
    network: str  # of the routes' addresses
    policy: FlowSetPolicy
    addresses: dict[str, Address] = {}  # of those of the fabric's edges that have joined
    subnet: Subnet | None = None  # to use
    trial: Subnet | None = None  # to probe
    partial: frozenset[str] = frozenset()  # more cores to use, which only tables by destination can
    absent: frozenset[str] = frozenset()  # edges whose share of the checks falls to the others

    def usable(self) -> Subnet | None:
        return self.subnet and Subnet(self.subnet.switches | self.partial, self.subnet.faults)

    def offering(self, subnet: Subnet) -> "FabricPlan":
        """An agent of the first release takes every core of `subnet` to lead to every pod."""
        partial = subnet.partial_cores(self.fabric)
        common = Subnet(subnet.switches - partial, subnet.faults)
        return msgspec.structs.replace(self, subnet=common, partial=partial, trial=None)


class Moves(Message, frozen=True):
    moves: tuple[Move, ...]


class Resync(Message, frozen=True):
    """Central missed a report, and wants a complete one."""


class Evict(Message, frozen=True):
    """This host now speaks on another edge, the `rival`, or is locked to a port there."""

    tenant: Tenant
    mac: Mac
    version: Count
    rival: Count = 0
    standing: Standing = Standing()


class Flood(Message, frozen=True):
    """A frame for a host that nobody has heard of. A routed one goes back to its sender alone."""

    tenant: Tenant
    frame: bytes
    in_port: Count = 0


class CentralKeepAlive(Message, tag="Pulse", frozen=True):
    """Central's keep-alive."""

    openflow: bool = True  # whether central hears the bridge
    interval: float = 0.0  # until the next, for an agent of revision 0 in a large network
    urgent: bool = False  # central suspects this edge or a neighbour of it, and wants its witness
    is_answer: bool = False  # and so wants none
    report_pace: Annotated[float, Meta(ge=1)] = 1.0  # how many times less often to report new flows


class GuestFilters(Message, frozen=True):
    """Filters for an edge to hold from outside its group, and guests to drop."""

    adverts: tuple[Advert, ...] = ()
    dropped: tuple[Address, ...] = ()
    asks: bool = False  # for `HeldGuests`
    names: dict[Address, Name] = {}


class GuestUpdate(Message, frozen=True):
    """A guest's new advert, signed by central. A designated switch passes it on to the `holders`."""

    advert: Advert
    holders: tuple[Address, ...] = ()


class Question(Message, frozen=True):
    """Central puts an operator's question to an agent: a route of the agent's API, and its query."""

    number: Count
    route: str
    query: dict[str, str] = {}


class Answer(Message, frozen=True):
    """The agent's reply: a JSON document, or why there is none."""

    number: Count
    document: bytes = b""
    error: str = ""


# Between edges.


class Greeting(Message, frozen=True):
    """Opens a peer link."""

    edge: Address
    revision: Count = 0


class PeerKeepAlive(Message, tag="KeepAlive", frozen=True):
    central: bool = True  # whether the sender could relay a control link


class Subscribe(Message, frozen=True):
    """A member asks for its group's adverts. Only a relay of an earlier release needs `designated`."""

    advert: Advert
    designated: bool


class Unsubscribe(Message, frozen=True):
    pass


class Update(Message, frozen=True):
    """A member's new advert. With `confirm` it wants to hear when the whole group has it in force."""

    advert: Advert
    confirm: bool = False


class Adverts(Message, frozen=True):
    adverts: tuple[Advert, ...]
    confirm: bool = False


class Applied(Message, frozen=True):
    edge: Address
    version: Count


class Spread(Message, frozen=True):
    version: Count


KINDS: tuple[type[Message], ...] = tuple(Message.__subclasses__())
