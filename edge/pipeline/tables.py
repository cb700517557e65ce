"""The pipeline, declared: each table's purpose, what it may match, where it may go on to, and its priorities.

A rule is made from one of the priorities below, which tells its table, and `rules.rule` refuses one that
breaks that table's declaration. A packet only moves on to later tables, except from TUNNEL to this edge's own
L-FIB, and out of the tables from 100 up. Those of security groups, routers and gateways are declared beside
their rules. docs/pipeline.md shows these tables, and a test holds it to them.
"""

from collections.abc import Callable, Iterable
from enum import IntEnum
from typing import NamedTuple, TypeVar

from ...wire import layout
from ...wire.layout import FLAGS, LANE, PEER, REASON, TENANT, WORK
from ...wire.layout import Table as T
from ...wire.openflow import fields as f


class Priority(IntEnum):
    """Of the rules that match a packet, the highest wins. Two kinds that never overlap may have the same."""


class Declaration(NamedTuple):
    table: T
    matches: frozenset[f.Field]
    successors: frozenset[T]


P = TypeVar("P", bound=type[Priority])

DECLARED: dict[type[Priority], Declaration] = {}


def table(number: T, matches: Iterable[f.Field], successors: Iterable[T] = ()) -> Callable[[P], P]:
    def declare(priorities: P) -> P:
        DECLARED[priorities] = Declaration(number, frozenset(matches), frozenset(successors))
        return priorities

    return declare


_HOST = TENANT, f.ETH_DST
_ICMP = f.VLAN_VID, f.ETH_TYPE, f.IP_PROTO, f.ICMPV6_TYPE
_TO_A_TUNNEL_PORT = f.ETH_TYPE, f.IP_PROTO, f.PORTS[f.UDP][1]


@table(T.CLASSIFY, (f.IN_PORT, f.TUN_SRC), (T.SERVE, T.GUARD, T.SOURCE, T.ARRIVE, T.WIRE))
class Classify(Priority):
    """Sets the tenant from the port, or from the VNI of a known edge's packet. Passes detours on."""

    PORT = KNOWN_EDGE = DETOUR = EXTERNAL = 100


@table(T.SERVE, (TENANT, *_ICMP, f.ARP_OP, f.ARP_TPA, *f.PORTS[f.UDP]), (T.GUARD, T.LIMIT_SIZE))
class Serve(Priority):
    """Gives the agent a declared port's DHCP, router solicitations, and ARP for the server."""

    REQUEST = 200
    OTHER = 0


@table(
    T.GUARD,
    (f.IN_PORT, f.ETH_SRC, *_ICMP, f.ND_TARGET, f.ARP_SPA, f.ARP_SHA, *f.CONNECTION),
    (T.SOURCE, T.LEAVE),
)
class Guard(Priority):
    """Passes only a locked port's own addresses."""

    OWN_ADVERTISEMENT = 120
    OTHER_ADVERTISEMENT = 110
    OWN_ADDRESS = 100


@table(T.SOURCE, (f.IN_PORT, TENANT, f.ETH_SRC), (T.POLICY, T.ALIVE, T.LIMIT_SIZE))
class Source(Priority):
    """Passes known hosts, and sends the frames of others to the agent."""

    NO_HOST = 200
    HEARD = 100  # a restarted agent reads its hosts back from these
    ANNOUNCED = 90
    UNKNOWN = 0


@table(T.POLICY, (TENANT, f.ICMPV6_TYPE, *f.CONNECTION), [T.DISPATCH])
class Policy(Priority):
    """The policy list: drops, or marks for central."""

    NEIGHBOR_DISCOVERY = 60_001
    FIRST_ENTRY = 60_000  # each later entry has one less
    NO_ENTRY = 0


@table(
    T.DISPATCH,
    (*_HOST, *_ICMP, f.ICMPV6_CODE, f.IPV6_SRC, f.ND_TARGET, f.ARP_OP, f.ARP_SPA, f.ARP_TPA),
    (T.COMPARE, T.SOLICIT, T.FORWARD, T.FLOOD_LOCAL, T.LIMIT_SIZE, T.LEASE, T.ROUTE),
)
class Dispatch(Priority):
    """Gives a router its frames, the local ports an ARP or ND request, and the agent other ARP and ND."""

    ASKS_FOR_ROUTER = 430
    TELLS_ROUTER = 420
    TO_ROUTER = 410
    RESERVED = 400
    DUPLICATE_PROBE = 300
    REQUEST = 200
    NEIGHBOR = 100
    OTHER = 0


@table(T.COMPARE, [WORK])
class Compare(Priority):
    """Compares one bit of an ARP request's two addresses, which are the same in a gratuitous one."""

    DIFFERENT = 100


@table(T.SOLICIT, [FLAGS], (T.WIDEN, T.GFIB, T.FLOOD_REMOTE, T.LIMIT_SIZE))
class Solicit(Priority):
    """Starts the search for a request's target. Floods one that is gratuitous, and all without an agent."""

    QUESTION = 100
    OTHER = 0


@table(T.WIDEN, (TENANT, FLAGS), [T.FLOOD_REMOTE])
class Widen(Priority):
    """The patched switch floods a request whose target no filter has, unless its tenant has many edges."""

    LEFT_TO_AGENT = 200
    UNNAMED = 100


@table(T.FORWARD, (f.ETH_DST, FLAGS), (T.LFIB, T.INSPECTED, T.DECIDE, T.FLOOD_LOCAL, T.FLOOD_REMOTE))
class Forward(Priority):
    """Tells multicast, inspected and plain unicast apart."""

    MULTICAST = 200
    INSPECTED = 100
    UNICAST = 0


@table(T.ARRIVE, (*_HOST, f.ETH_SRC, *_ICMP), (T.NOTE_SENDER, T.LFIB, T.FLOOD_LOCAL, T.TUNNEL, T.LIMIT_SIZE))
class Arrive(Priority):
    """From a tunnel: reflects probes, passes signals and bounces to the agent, and delivers the rest."""

    PROBE = 410
    SIGNAL = 400
    SOUGHT = 310
    BOUNCE = 300
    MULTICAST_NEIGHBOR = 210
    MULTICAST = 200
    UNICAST_NEIGHBOR = 10
    UNICAST = 0


@table(T.NOTE_SENDER, (TENANT, FLAGS))
class NoteSender(Priority):
    """Has the switch note in RECENT where an ARP or ND frame came from."""

    LEFT_TO_AGENT = 200
    TENANT = 100


@table(
    T.LFIB,
    (*_HOST, FLAGS, *_TO_A_TUNNEL_PORT, f.IPV4_DST, f.IPV6_DST),
    (T.LFIB, T.ALIVE, T.CACHE, T.FLOOD_LOCAL, T.TUNNEL, T.LIMIT_SIZE, T.ENTER, T.OUTBOUND),
)
class Lfib(Priority):
    """Delivers to a local host, by MAC address or routed. A miss that came by tunnel is bounced."""

    FALSE_TUNNEL = 200
    SHARED = 110
    HOST = ROUTED = GATEWAY = 100
    NO_GATEWAY = 50
    FINAL = 3
    SOUGHT = 2
    BOUNCE = 1
    MISS = 0


@table(T.ALIVE, _HOST)
class Alive(Priority):
    """Sees the frames from and to a learned host, which is forgotten when its rule times out."""

    HOST = 100


@table(T.CACHE, (*_HOST, FLAGS, *f.CONNECTION), (T.CENTRAL, T.DECIDE, T.TUNNEL))
class Cache(Priority):
    """The agent's G-FIB lookups, its corrections of false positives, and hosts found without central."""

    SKIPPED = 300
    CORRECTION = 200  # a restarted agent reads both kinds back
    LOOKUP = 100
    MISS = 0


@table(T.CENTRAL, (*_HOST, f.IN_PORT, *f.CONNECTION))
class Central(Priority):
    """Central's rules, which only name the egress edge."""

    CONNECTION = layout.FLOW_RULE
    HOST = layout.HOST_RULE
    PRELOADED = layout.PRELOADED_RULE
    THROTTLE = 0


@table(T.INSPECTED, (*_HOST, f.IN_PORT, *f.CONNECTION))
class Inspected(Priority):
    """The same, for each connection that the policy sends through central."""

    CONNECTION = layout.FLOW_RULE
    THROTTLE = 0


@table(
    T.DECIDE,
    (PEER, FLAGS, f.ETH_DST, f.ETH_TYPE, f.IP_PROTO),
    (T.GFIB, T.UNMATCHED, T.TUNNEL, T.LIMIT_SIZE, T.LEASE),
)
class Decide(Priority):
    """With an egress edge, to the tunnel. Otherwise to the G-FIB, the agent or central."""

    INSPECTED = 210
    TO_CENTRAL = 200
    ROUTED_BY_PORTS = 140
    ROUTED = 130
    MISS_BY_PORTS = 120
    MISS_BY_ADDRESSES = 110
    MISS = 100
    EGRESS_KNOWN = 0


@table(T.GFIB, [TENANT], [T.FILTER])
class Gfib(Priority):
    """The native G-FIB: tries the filters of the peers that have the tenant."""

    TENANT = 100


@table(T.FILTER, (PEER, FLAGS, f.ETH_DST), [T.MATCHED])
class Filter(Priority):
    """Tests a batch of up to 32 filters. No guest on demand is tried for a frame that has gone."""

    ALREADY_SENT = 200
    BATCH = 100


@table(T.MATCHED, (PEER, WORK), [T.HIT])
class Matched(Priority):
    """Names each peer of the batch whose filter has matched."""

    NOTHING = 300
    ONE = 200
    SEVERAL = 100


@table(T.HIT, (FLAGS, f.ETH_DST), [T.TUNNEL])
class Hit(Priority):
    """A copy to a peer whose filter has matched."""

    ALREADY_SENT = 200
    PEER = 100


@table(T.UNMATCHED, [FLAGS], (T.RECENT, T.FOLLOW, T.SCREEN, T.ASK, T.LEASE))
class Unmatched(Priority):
    """Takes a frame that no filter in the switch has matched through the next tables."""

    NO_HIT = 100


@table(T.RECENT, _HOST)
class Recent(Priority):
    """The switch's own rules, which name the edge of a host whose ARP or ND has just come."""

    HOST = 100


@table(T.FOLLOW, [PEER], [T.TUNNEL])
class Follow(Priority):
    """Sends the frame there."""

    UNKNOWN = 100
    KNOWN = 0


@table(T.SCREEN, (*_HOST, FLAGS), [T.HALVE])
class Screen(Priority):
    """On the stock switch, tells from the tenant and the address's last bits whether a filter may match."""

    NEIGHBOR = 300
    NO_FILTER = 200
    ROUTED = 150
    ROW = 100
    ANY = 0


@table(T.HALVE, (WORK, f.ETH_DST))
class Halve(Priority):
    """One step in picking that address's bit from a row of a bitmap."""

    UPPER = 100


@table(T.ASK, [FLAGS], [T.LIMIT_SIZE])
class Ask(Priority):
    """To the agent if it is alive and a filter may match, and else to central."""

    REPLY_SENT = 200
    AGENT = 100
    CENTRAL = 0


@table(T.FLOOD_LOCAL, (*_HOST, *_TO_A_TUNNEL_PORT), [T.ENTER])
class FloodLocal(Priority):
    """A copy to each of the tenant's local ports."""

    FALSE_TUNNEL = 200
    TENANT = 100


@table(T.FLOOD_REMOTE, [TENANT], [T.TUNNEL])
class FloodRemote(Priority):
    """A copy to each of the tenant's other edges."""

    TENANT = 100


@table(T.ANSWER, [PEER], (T.TUNNEL, T.LANE))
class Answer(Priority):
    """Central's answers: sends the frame on, and tells the agent. Drops one that is no longer awaited."""

    NO_FRAME = 100
    FRAME = 10


@table(T.TUNNEL, (TENANT, PEER, FLAGS), (T.LFIB, T.FLOW_SET))
class Tunnel(Priority):
    """Encapsulates: directly, by a detour, or by a flow-set. This edge's own address leads to the L-FIB."""

    SELF = 300
    DIRECT = 200
    FABRIC_SIGNAL = 160
    FABRIC = 150  # their counters tell the load by egress edge
    DETOUR = 100
    SIGNAL = 1  # so that the agent's own frames do not count as tenants' traffic
    PLAIN = 0


@table(T.FLOW_SET, [layout.FLOW_SET], [T.LIMIT_SIZE])
class FlowSet(Priority):
    """Each flow-set's route and counter, and a route for those that have none yet."""

    SPLIT = 110  # and below: the more bits of the hash a flow-set matches, the higher
    OWN_ROUTE = 100
    DEFAULT_ROUTE = 50
    NO_ROUTE = 1


@table(T.LIMIT_SIZE, (REASON, FLAGS), [T.LIMIT_PORT_BYTES])
class LimitSize(Priority):
    """Checks the size of a frame that is to leave the switch."""

    SIGNAL = 110
    NEIGHBOR = 100
    OTHER = 0


@table(T.LIMIT_PORT_BYTES, (f.IN_PORT, REASON, FLAGS), (T.LIMIT_PORT, T.LIMIT_TENANT_BYTES, T.LIMIT_TENANT))
class LimitPortBytes(Priority):
    """Drops it if it is too large, and meters its port's bytes."""

    OVERSIZED = 300
    SIGNAL = 260
    BOUNCE = 250
    PORT_NOTICE = 230
    PORT_NEIGHBOR = 220
    TUNNELED_NOTICE = 210
    THROTTLED = 200
    PORT_MISS = 100
    ROUTED = 50


@table(T.LIMIT_PORT, (f.IN_PORT, FLAGS), (T.LIMIT_TENANT_BYTES, T.LIMIT_TENANT))
class LimitPort(Priority):
    """Meters its port's frames."""

    NEIGHBOR = 110
    MISS = 100


@table(T.LIMIT_TENANT_BYTES, [TENANT], [T.LIMIT_TENANT])
class LimitTenantBytes(Priority):
    """Meters its tenant's bytes."""

    MISS = 100


@table(T.LIMIT_TENANT, (TENANT, REASON, FLAGS), [T.PUNT])
class LimitTenant(Priority):
    """Meters its tenant's frames, and chooses the tenant's connection to the agent."""

    SIGNAL = 130
    NOTICE = 120
    NEIGHBOR = 110
    MISS = 100
    AGENTS_SIGNAL = 20
    ABSENT_TENANTS_SIGNAL = 10


@table(T.PUNT, (TENANT, FLAGS, REASON), (T.LIMIT_REQUESTS, T.REQUESTED, T.LANE))
class Punt(Priority):
    """Sends it to central (controller id 0) or to the agent, which takes all while it is headless."""

    BYPASSED = NOT_AWAITED = 120
    TENANTS_MISS = 110
    CENTRAL = 100
    AGENT = 1


@table(T.LIMIT_REQUESTS, [TENANT], [T.REQUESTED])
class LimitRequests(Priority):
    """With guests on demand, meters a tenant's misses once more, and sends them to central."""

    TENANT = 100


@table(T.REQUESTED, (FLAGS, LANE), [T.LANE])
class Requested(Priority):
    """Gives the agent a copy of a request that has gone to central, or else a few notices a second."""

    COPY = 100
    LANE = 10


@table(T.LANE, [LANE])
class Lane(Priority):
    """Sends it on one of the agent's connections (controller ids from 1 up)."""

    TENANTS = 10
    FIRST = 1  # at priority 0 it would count as a table miss


@table(T.LEASE, ())
class Lease(Priority):
    """Says that the agent is alive, by a rule that times out unless the agent renews it."""

    ALIVE = 100
