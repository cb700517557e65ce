"""The tables of security groups."""

from ...wire.layout import CLAUSE, FLAGS, KEY_PARTS, PORT, SERVICE, WORK
from ...wire.layout import Table as T
from ...wire.openflow import fields as f
from ..pipeline.tables import Priority, table

_EXEMPTIONS = f.ETH_DST, f.ETH_TYPE, f.IP_PROTO, f.IP_TTL, f.ICMPV6_TYPE, *f.PORTS[f.UDP]


@table(T.LEAVE, (f.IN_PORT, *_EXEMPTIONS), (T.SOURCE, T.TRACKED))
class Leave(Priority):
    """Has the datapath look up the connection of a packet from a port with security groups."""

    EXEMPT = 300
    IP = 200
    NOT_IP_OF_CLOSED_PORT = 100
    NOT_IP = 0


@table(T.ENTER, (PORT, *_EXEMPTIONS), [T.TRACKED])
class Enter(Priority):
    """The same for a packet to such a port."""

    EXEMPT = 300
    IP = 200


@table(T.TRACKED, (FLAGS, f.CT_STATE, f.ETH_TYPE), [T.CLAUSES])
class Tracked(Priority):
    """Reads who opened the connection, its far address, its protocol and its port."""

    VALID = 100


@table(T.CLAUSES, (PORT, f.CT_ZONE), (T.MEMBERS, T.ALLOW, T.VERDICT))
class Clauses(Priority):
    """Tries the rules of each of the port's groups."""

    PORT = 100


@table(T.MEMBERS, (WORK, f.ETH_TYPE, *KEY_PARTS), [T.PICK])
class Members(Priority):
    """Tells whether the far address is a remote group's, from a bitmap for each 128 addresses."""

    ROW = 100


@table(T.PICK, (WORK, *KEY_PARTS))
class Pick(Priority):
    """One step in picking that address's bit."""

    UPPER = 100


@table(T.ALLOW, (CLAUSE, FLAGS, SERVICE, f.ETH_TYPE, *KEY_PARTS))
class Allow(Priority):
    """The groups' rules."""

    RULE = 100


@table(T.VERDICT, (FLAGS, f.CT_STATE, f.ETH_TYPE), (T.SOURCE, T.TRACKED))
class Verdict(Priority):
    """Passes what a rule allows, and remembers a new connection. Counts the rest."""

    NEW = 200
    KNOWN = 100
    DENIED = 1
