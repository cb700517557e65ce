import itertools
import shutil
import struct
import subprocess

import pytest

from lazyctrl.edge import signals
from lazyctrl.edge.core import Edge
from lazyctrl.edge.hosts.ports import Limits, Port
from lazyctrl.edge.pipeline.reconciler import Reconciler
from lazyctrl.edge.pipeline.rules import Tunnels
from lazyctrl.wire.addresses import pack_addresses
from lazyctrl.wire.layout import CENTRALS_TABLES, PEER, Flag, Table
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.openflow import actions
from support.overlay_parts import FlowTable, advert, ip, mac

TUNNELS = Tunnels(50, 51)
PORTS = [Port("a", 1, 1), Port("b", 2, 1, mac(2), (ip(2), bytes(15) + b"\x02")), Port("c", 3, 2)]
POLICY = (
    m.Policy("deny", 1, "10.0.0.0/8", None, 6, 22),
    m.Policy("central", dst="fd00::/8"),
    m.Policy("allow"),
)
KINDS = list(itertools.product(("lazy", "normal"), ("host", "flow"), (False, True)))
RESUBMIT, CLONE = 14, 42


def busy_edge(mode="lazy", rules="host", native=False):
    """An edge with a rule of every sort."""
    edge = Edge(1, Limits(), 1)
    edge.switch.set_native(native)
    edge.switch.set_tunnels(TUNNELS)
    edge.set_ports(PORTS, 0)
    edge.lfib.learn(PORTS[0], mac(1), 0)
    settings = m.Settings(mode, rules, policy=POLICY, excluded=frozenset({m.Exclusion(1, mac(1))}))
    edge.configure(m.Assignment(settings, (1, 2, 3), adverts=(advert(2, hosts=(7, 8)), advert(3))), 0)
    edge.configure(m.Roster(pack_addresses(range(1, 7)), complete=True), 0)
    edge.signal(3, signals.Offer(2), 0)
    edge.signal(4, signals.Carry(5), 0)
    edge.cache.keep((1, mac(7)), b"", (2, 3))
    edge.cache.correct((1, mac(8)), 0)
    return edge


def all_rules(edge):
    return [*edge.rules(), *edge.forwarder.cached_rules()]


def items(data):
    while data:
        kind, length = struct.unpack_from("!HH", data)
        assert length >= 8 and length % 8 == 0
        yield kind, data[:length]
        data = data[length:]


def jumps(steps):
    for kind, action in items(steps):
        subtype = int.from_bytes(action[8:10]) if kind == 0xFFFF else None
        if subtype == RESUBMIT:
            yield Table(action[12])
        elif subtype == CLONE:
            yield from jumps(action[16:])


def targets(rule):
    return [table for kind, one in items(rule.instructions) if kind == 4 for table in jumps(one[8:])]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_only_jump_back_is_from_the_tunnel_to_this_edges_own_hosts(kind):
    rules = all_rules(busy_edge(*kind))
    back = [(rule, table) for rule in rules for table in targets(rule) if table <= rule.table]
    assert [(rule.table, rule.match, table) for rule, table in back] == [(Table.TUNNEL, PEER(1), Table.LFIB)]
    assert Flag.FINAL.raised() in back[0][0].instructions
    # What comes back is delivered or dropped there, so it cannot go round again.
    lfib = sorted((rule for rule in rules if rule.table == Table.LFIB), key=lambda rule: -rule.priority)
    above = list(itertools.takewhile(lambda rule: set(targets(rule)) <= {Table.ALIVE}, lfib))
    assert not any(targets(rule) for rule in rules if rule.table == Table.ALIVE)
    assert Flag.FINAL.match() in [rule.match for rule in above]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_rules_are_distinct_keep_out_of_centrals_tables_and_use_only_meters_that_exist(kind):
    edge = busy_edge(*kind)
    rules = all_rules(edge)
    assert len({rule[:3] for rule in rules}) == len(rules)
    assert CENTRALS_TABLES.isdisjoint(rule.table for rule in rules)
    used = {int.from_bytes(one[4:]) for rule in rules for kind, one in items(rule.instructions) if kind == 6}
    assert used == edge.meters().keys()


@pytest.mark.skipif(not shutil.which("ovs-ofctl"), reason="ovs-ofctl is not installed")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if not kind[2]], ids=str)
def test_an_unmodified_open_vswitch_can_decode_every_rule(kind):
    reconciler = Reconciler(())
    reconciler.want(all_rules(busy_edge(*kind)))
    changes = reconciler.changes()
    result = subprocess.run(["ovs-ofctl", "ofp-parse", "-"], input=b"".join(changes), capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")
    assert result.stdout.count(b": ADD ") == len(changes) > 50


def test_a_port_that_comes_and_goes_leaves_the_tables_as_they_were():
    edge, reconciler, switch = busy_edge(), Reconciler(()), FlowTable()
    tables = []
    for ports in (PORTS, [*PORTS, Port("d", 4, 9, mac(4))], PORTS):
        edge.set_ports(ports, 0)
        reconciler.want(all_rules(edge))
        switch.apply(reconciler.changes())
        tables.append(set(switch.dump()))
    assert tables[0] == tables[2] < tables[1]
    assert any(actions.output(4) in flow.instructions for flow in tables[1])
