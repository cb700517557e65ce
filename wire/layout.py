"""The tables and registers of an edge bridge: what the agent and central must agree on."""

from enum import IntEnum
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from .addresses import BY_ADDRESS
from .openflow import actions, fields

STATE_ROOT = Path("/var/lib/lazyctrl")
AGENT_VARIABLE = "LAZYCTRL_AGENT"  # names the state folder of this machine's agent
OPENFLOW_PORT, CONTROL_PORT, PEER_PORT, API_PORT = 6653, 6654, 6655, 8653
RELAY_PORTS = {CONTROL_PORT: 6656, OPENFLOW_PORT: 6657}  # where an edge takes each on behalf of central
CLUSTER_PORT = 6658
VXLAN_PORT, DETOUR_PORT = 4789, 4788
VXLAN_OVERHEAD = 50
CENTRAL_ID, AGENT_ID = 0, 1  # OpenFlow controller ids; the ids of the agent's lanes follow
MAX_TENANT = 2**24 - 1
ROUTER_ZONES = 49_152  # of connections. A port's is its number, and a router's is this and its number
MAX_CENTRAL_RULES = 50_000  # in each of central's tables
PEERS_PER_MESSAGE = 256  # of one packet-out, whose actions must stay well under 64 kB once translated


class Table(IntEnum):
    """edge/pipeline/tables.py declares what each is for."""

    CLASSIFY = 0
    SERVE = 2
    GUARD = 3
    SOURCE = 5
    POLICY = 10
    DISPATCH = 15
    COMPARE = 16
    SOLICIT = 17
    WIDEN = 18
    FORWARD = 20
    ARRIVE = 25
    NOTE_SENDER = 26
    LFIB = 30
    ALIVE = 32
    CACHE = 35
    CENTRAL = 40
    INSPECTED = 41
    DECIDE = 45
    GFIB = 50
    FILTER = 51
    MATCHED = 52
    HIT = 53
    UNMATCHED = 54
    RECENT = 55
    FOLLOW = 56
    SCREEN = 57
    HALVE = 58
    ASK = 59
    FLOOD_LOCAL = 60
    FLOOD_REMOTE = 61
    ANSWER = 65
    TUNNEL = 70
    FLOW_SET = 75
    LIMIT_SIZE = 77
    LIMIT_PORT_BYTES = 78
    LIMIT_PORT = 79
    LIMIT_TENANT_BYTES = 80
    LIMIT_TENANT = 81
    PUNT = 82
    LIMIT_REQUESTS = 83
    REQUESTED = 84
    LANE = 85
    LEASE = 90
    LEAVE = 100
    ENTER = 101
    TRACKED = 102
    CLAUSES = 103
    MEMBERS = 104
    PICK = 105
    ALLOW = 106
    VERDICT = 107
    ROUTE = 110
    HOP = 111
    ONWARD = 112
    OUTBOUND = 120
    TRANSLATED_OUT = 121
    DEPART = 122
    NEXT_HOP = 123
    WIRE = 124
    INBOUND = 125
    TRANSLATED_IN = 126


CENTRALS_TABLES = frozenset({Table.CENTRAL, Table.INSPECTED})
RECENT_SECONDS = 2  # for which the switch keeps a rule that it has made itself, in RECENT
HOST_RULE, FLOW_RULE, PRELOADED_RULE = 100, 200, 50  # central's priorities in them

TENANT = fields.register(0)
PEER = fields.register(1)  # the tunnel address to send to
FLAGS = fields.register(2)
ORIGIN = fields.register(3)  # the tunnel address that the frame came from
KEY = fields.XXREG1  # the address to look up in the G-FIB
KEY_PARTS = tuple(map(fields.register, range(4, 8)))  # the same, as the switch reports a match on it
REASON = fields.register(8)
FLOW_SET = fields.register(9)  # its route table and its index
EGRESS = fields.register(10)  # the egress edge's number in the fabric
LANE = fields.register(11)  # which of the agent's connections carries the tenant's packets
WORK = fields.register(12)  # scratch
PORT = fields.register(13)  # whose security groups apply, and so the zone of its connections
ROUTER = SERVICE = fields.register(14)  # the router's number; for security groups, a protocol and a port
NETWORK = CLAUSE = fields.register(15)  # the tenant that a route leads to; for them, the rules being tried


class Flag(IntEnum):
    """Bits of FLAGS."""

    TUNNELED = 0  # came from another edge
    SKIP_GFIB = 1  # central decides
    INSPECT = 2  # central decides, for each connection
    NEIGHBOR = 3  # ARP or ND, which has a budget of its own
    FINAL = 4  # for a local host or nobody
    HIT = 5  # the filter just tested matched
    SENT = 6  # has gone to a peer. A request for such a frame wants only a rule
    DIRECT = 7  # takes no detour
    NOTICE = 8  # has been forwarded, and only informs the agent
    OVERSIZED = 9  # too large for a controller
    THROTTLED = 10  # central takes no request from its port, or its tenant, just now
    IN_TURN = 11  # the filters being tested are those of guests on demand
    AGENT = 12  # the agent is alive. It keeps a copy of such a request, until that is answered
    QUESTION = 13  # an ARP or ND request for another's address
    MAY_MATCH = 14  # a filter, for all that the stock switch can tell
    BYPASSED = 15  # a request that has not gone to central
    SOUGHT = 16  # goes to all of its tenant, since no edge is known to have its target
    ROUTED = 17  # its tenant is not that of the port which it came from
    OUTSIDE = 18  # on the external side of its router's NAT
    LEAVING = 19  # comes from the port whose security groups apply
    OUTWARD = 20  # that port has opened the connection
    MEMBER = 21  # the connection's far end is in the security group just tested
    ALLOWED = 22
    REMEMBERED = 23  # the datapath has just been told to keep the connection

    @property
    def bit(self) -> int:
        return 1 << self

    def raised(self) -> bytes:
        return actions.load(FLAGS, 1, self)

    def lowered(self) -> bytes:
        return actions.load(FLAGS, 0, self)

    def match(self, value: bool = True) -> bytes:
        return FLAGS(value << self, self.bit)


class Reason(IntEnum):
    """Values of REASON: why a packet left the switch. Those from ROUTE up go to central."""

    NEW_SOURCE = 1
    FIRST_FRAME = 2
    MISS = 3
    SOLICIT = 4
    NEIGHBOR = 5
    BOUNCE = 6
    SIGNAL = 7
    NEW_FLOW_SET = 8  # its number comes in ORIGIN
    STEERED = 9  # central has sent an ARP or ND request to the edge in ORIGIN alone
    REQUESTED = 10  # has gone to central, which the agent now expects to hear
    ANSWERED = 11  # central has dealt with this request, and sent it to PEER if that is not 0
    LEADER = 12  # a controller says that the one at the address in ORIGIN leads
    SERVICE = 13  # DHCP, and what else the agent answers for a declared port
    ROUTER = 14  # for a router itself, or one that it cannot send on
    NEXT_HOP = 15  # an external neighbour's ARP or ND, a packet that waits for it, or one for another gateway
    ROUTE = 16
    RESOLVE = 17
    MARKER = 18  # the point in a bridge's packet-ins at which one controller hands over to another
    CHECK = 19  # the agent wants only an answer


class Context(NamedTuple):
    """The port and registers that come with a packet-in."""

    in_port: int
    tenant: int
    reason: int
    flags: int = 0
    origin: int = 0
    lane: int = 0
    peer: int = 0
    router: int = 0

    @classmethod
    def of(cls, match: bytes) -> "Context":
        values = fields.Values(match)
        registers = TENANT, REASON, FLAGS, ORIGIN, LANE, PEER, ROUTER
        return cls(*(values[one] for one in (fields.IN_PORT, *registers)))

    def has(self, flag: Flag) -> bool:
        return bool(self.flags & flag.bit)


THROTTLE = actions.apply(Flag.THROTTLED.raised())  # the instructions of central's rule against a flood


@lru_cache(maxsize=4096)
def to_peer(address: int) -> bytes:
    return actions.set_field(PEER, address) + actions.resubmit(Table.TUNNEL)


def destination(tenant: int, address: bytes, connection: bytes = b"") -> bytes:
    """Matches the frames for a MAC address, or the routed ones for an IP address."""
    if len(address) == 6:
        return TENANT(tenant) + fields.ETH_DST(address) + connection
    kind = fields.family(address)
    to_address = connection or fields.ETH_TYPE(kind) + fields.ADDRESSES[kind][1](address)
    return TENANT(tenant) + fields.ETH_DST(BY_ADDRESS) + to_address


def destination_in(values: fields.Values) -> tuple[int, bytes]:
    """The tenant and the address of such a match."""
    mac, kind = values.raw(fields.ETH_DST), values[fields.ETH_TYPE]
    is_ip = mac == BY_ADDRESS and kind in fields.ADDRESSES
    return values[TENANT], values.raw(fields.ADDRESSES[kind][1]) if is_ip else mac
