import itertools
import re
import shutil
import struct
import subprocess
from pathlib import Path

import pytest
from msgspec.structs import replace

from lazyctrl.central.forwarding.router import Router
from lazyctrl.central.hosts.clib import Clib
from lazyctrl.edge import signals
from lazyctrl.edge.core import Edge
from lazyctrl.edge.forwarding.cache import CacheKey
from lazyctrl.edge.forwarding.rules import cached_rule
from lazyctrl.edge.hosts.ports import Limits, Port, Uplink
from lazyctrl.edge.pipeline import tables
from lazyctrl.edge.pipeline.reconciler import Reconciler
from lazyctrl.edge.pipeline.rules import Tunnels, rule
from lazyctrl.wire import frames
from lazyctrl.wire.addresses import pack_addresses
from lazyctrl.wire.layout import CENTRALS_TABLES, PEER, Context, Flag, Reason, Table, to_peer
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.links.facts import Needed
from lazyctrl.wire.links.networks import Network
from lazyctrl.wire.links.routers import Route as RouteRecord
from lazyctrl.wire.links.routers import Router as RouterRecord
from lazyctrl.wire.links.routers import RouterPlan, RouterPlans
from lazyctrl.wire.links.security_groups import GroupRules, Members, SecurityGroup, SecurityRule
from lazyctrl.wire.openflow import actions
from lazyctrl.wire.openflow.messages import Flow, Type
from support.networks.records import binding, plug
from support.overlay_parts import FlowTable, advert, ip, mac, packet_in, split_messages

TUNNELS = Tunnels(50, 51)
PORTS = [Port("a", 1, 1), Port("b", 2, 1, mac(2), (ip(2), bytes(15) + b"\x02")), Port("c", 3, 2)]
POLICY = (
    m.Policy("deny", 1, "10.0.0.0/8", None, 6, 22),
    m.Policy("central", dst="fd00::/8"),
    m.Policy("allow"),
)
KINDS = list(itertools.product(("lazy", "normal"), ("host", "flow"), (False, True)))
RESUBMIT, TRACK, CLONE = 14, 35, 42


def busy_edge(mode="lazy", rules="host", native=False):
    """An edge with a rule of every sort."""
    edge = Edge(1, Limits(), 1)
    edge.switch.set_native(native)
    edge.switch.set_tunnels(TUNNELS)
    edge.set_ports(PORTS, 0, [plug("d", 4, binding())])
    edge.lfib.learn(PORTS[0], mac(1), 0)
    settings = m.Settings(mode, rules, policy=POLICY, excluded=frozenset({m.Exclusion(1, mac(1))}), filters=9)
    edge.configure(
        m.Assignment(
            settings,
            (1, 2, 3),
            adverts=(replace(advert(2, hosts=(7, 8)), endings=mac(7)[4:]), replace(advert(3), endings=b"")),
            confirms=True,
        ),
        0,
    )
    edge.configure(m.Roster(pack_addresses(range(1, 7)), complete=True), 0)
    edge.signal(3, signals.Offer(2), 0)
    edge.signal(4, signals.Carry(5), 0)
    edge.cache.keep((1, mac(7)), b"", (2, 3))
    edge.cache.correct((1, mac(8)), 0)
    return edge


def gateway_edge(*kind):
    """The same with routers, a way out and security groups."""
    edge, web = busy_edge(*kind), binding().network
    edge.switch.set_uplinks({"public": Uplink(60)})
    group = SecurityGroup(
        "g", (SecurityRule("in", "tcp", "80-90", "g"), SecurityRule("out", remote="fd00::/8"))
    )
    edge.configure(GroupRules(group), 0)
    edge.configure(Members("g", 7, {ip(0): b"\x05"}), 0)
    public = Network("public", ("203.0.113.0/24", "2001:db8::/64"), 9, external=True)
    for number, inside in (
        (1, (web, Network("db", ("10.0.0.0/24",), 1, mtu=1300))),
        (2, (replace(web, tenant=8),)),
    ):
        own = f"203.0.113.1{number}", f"2001:db8::1{number}"
        routes = (RouteRecord("10.9.0.0/16", "10.1.0.11"),)
        record = RouterRecord(
            f"r{number}", (), routes, "public", number == 1, own, mac(number).hex(":"), (), number
        )
        edge.configure(
            RouterPlans(
                (RouterPlan(record, (*inside, public), (1, 2), {f"203.0.113.2{number}": "10.1.0.11"}),)
            ),
            0,
        )
    edge.gateway.recall((), [(9, bytes((203, 0, 113, 1)), mac(9))], 0)
    filtered = binding(dhcp=False)
    filtered = replace(filtered, port=replace(filtered.port, security_groups=("g",), mac=mac(5).hex(":")))
    edge.set_ports(PORTS, 0, [plug("d", 4, binding()), plug("e", 5, filtered, name="web2")])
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
        elif subtype == TRACK:
            yield Table(action[18])
        elif subtype == CLONE:
            yield from jumps(action[16:])


def targets(one):
    return [table for kind, item in items(one.instructions) if kind == 4 for table in jumps(item[8:])]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_the_only_jump_back_is_from_the_tunnel_to_this_edges_own_hosts(kind):
    rules = all_rules(busy_edge(*kind))
    back = [(one, table) for one in rules for table in targets(one) if table <= one.table]
    assert [(one.table, one.match, table) for one, table in back] == [(Table.TUNNEL, PEER(1), Table.LFIB)]
    assert Flag.FINAL.raised() in back[0][0].instructions
    # What comes back is delivered or dropped there, so it cannot go round again.
    lfib = sorted((one for one in rules if one.table == Table.LFIB), key=lambda one: -one.priority)
    above = list(itertools.takewhile(lambda one: set(targets(one)) <= {Table.ALIVE}, lfib))
    assert not any(targets(one) for one in rules if one.table == Table.ALIVE)
    assert Flag.FINAL.match() in [one.match for one in above]


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_rules_are_distinct_keep_out_of_centrals_tables_and_use_only_meters_that_exist(kind):
    edge = gateway_edge(*kind)
    rules = all_rules(edge)
    assert len({one[:3] for one in rules}) == len(rules)
    assert CENTRALS_TABLES.isdisjoint(one.table for one in rules)
    used = {int.from_bytes(item[4:]) for one in rules for kind, item in items(one.instructions) if kind == 6}
    assert used == edge.meters().keys()


@pytest.mark.skipif(not shutil.which("ovs-ofctl"), reason="ovs-ofctl is not installed")
@pytest.mark.parametrize("kind", [kind for kind in KINDS if not kind[2]], ids=str)
def test_an_unmodified_open_vswitch_can_decode_every_rule(kind):
    reconciler = Reconciler(())
    reconciler.want(all_rules(gateway_edge(*kind)))
    changes = reconciler.changes()
    result = subprocess.run(["ovs-ofctl", "ofp-parse", "-"], input=b"".join(changes), capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")
    assert result.stdout.count(b": ADD ") == len(changes) > 50


def test_an_edge_with_no_use_for_routers_and_groups_has_none_of_their_rules_and_tracks_nothing():
    edge, before = gateway_edge(), busy_edge()
    edge.set_ports(PORTS, 0, [plug("d", 4, binding())])
    edge.configure(Needed(), 0)
    assert (set(all_rules(edge)), edge.meters(), edge.zones()) == (
        set(all_rules(before)),
        before.meters(),
        {},
    )
    assert max(one.table for one in all_rules(edge)) < Table.LEAVE


@pytest.mark.parametrize("address", [bytes((203, 0, 113, 7)), bytes.fromhex("20010db8" + "00" * 11 + "07")])
def test_a_neighbour_outside_is_forgotten_when_its_rule_idles_out(address):
    edge = gateway_edge()
    before = set(all_rules(edge))
    edge.gateway.recall((), [(9, address, mac(7))], 0)
    (idle,) = [one for one in set(all_rules(edge)) - before if one.idle]
    edge.rule_expired(Flow(idle.table, idle.priority, 0, idle.match))
    assert set(all_rules(edge)) == before


def test_a_port_that_comes_and_goes_leaves_the_tables_as_they_were():
    edge, reconciler, switch = busy_edge(), Reconciler(()), FlowTable()
    states = []
    for ports in (PORTS, [*PORTS, Port("d", 4, 9, mac(4))], PORTS):
        edge.set_ports(ports, 0)
        reconciler.want(all_rules(edge))
        switch.apply(reconciler.changes())
        states.append(set(switch.dump()))
    assert states[0] == states[2] < states[1]
    assert any(actions.output(4) in flow.instructions for flow in states[1])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: rule(tables.Alive.HOST, PEER(1)), "matches a field that ALIVE does not declare"),
        (lambda: rule(tables.Alive.HOST, PEER(1, 1)), "matches a field"),
        (lambda: rule(tables.Lfib.HOST, b"", Table.SOURCE), "goes on to table 5"),
        (lambda: rule(tables.Lfib.HOST, b"", actions.clone(actions.resubmit(Table.PUNT))), "table 82"),
        (lambda: rule(tables.Policy.FIRST_ENTRY, b"", below=60_000), "no room"),
    ],
)
def test_a_rule_that_breaks_its_tables_declaration_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_each_table_is_declared_once_and_with_no_successor_that_no_rule_has():
    assert sorted(one.table for one in tables.DECLARED.values()) == list(Table)
    used = {
        (one.table, to) for kind in KINDS for one in all_rules(gateway_edge(*kind)) for to in targets(one)
    }
    in_a_fabric = {(Table.TUNNEL, Table.FLOW_SET), (Table.FLOW_SET, Table.LIMIT_SIZE)}
    assert used | in_a_fabric == {
        (one.table, to) for one in tables.DECLARED.values() for to in one.successors
    }


@pytest.mark.parametrize("rules", ["host", "flow"])
def test_centrals_rules_keep_to_the_declaration_too(rules):
    clib, frame = Clib(), mac(2) + mac(1) + b"\x08\x00\x45" + bytes(8) + b"\x11" + bytes(20)
    clib.apply(m.Report(advert(2), 1, None, (host := m.Host(1, mac(2)),)))
    router, switch = Router(clib, m.Settings(rules=rules), lambda _: ()), FlowTable()
    asked = [packet_in(Context(1, 1, Reason.ROUTE, flags), frame) for flags in (0, Flag.INSPECT.bit)]
    frugal = m.Identity("e1", 1, mac(1), b"", port_misses=1, tenant_misses=1)
    sent = router.answer(1, asked, 0) + router.preload([(2, host)]) + router.police(frugal, asked * 9, 0)[1]
    switch.apply([one for one in split_messages(sent) if one[1] == Type.FLOW_MOD])
    kinds = {one.table: kind for kind, one in tables.DECLARED.items()}
    made = [rule(kinds[flow.table](flow.priority), flow.match) for flow in switch.dump()]
    assert {(one.table, one.priority == 0) for one in made} == set(itertools.product(CENTRALS_TABLES, (0, 1)))


@pytest.mark.parametrize("kind", [b"\x08\x00\x45", b"\x86\xdd\x60", b"\x88\xb5\x00"])
@pytest.mark.parametrize("protocol", [1, 6, 17, 132])
def test_the_caches_rules_keep_to_it_for_every_kind_of_connection(kind, protocol):
    frame = mac(2) + mac(1) + kind + bytes(5) + bytes((protocol, 0, 0, protocol)) + bytes(50)
    for address in (mac(2), bytes(4), bytes(16)):
        for connection in (None, b"", frames.connection(frame)):
            made = cached_rule(CacheKey(1, address, connection), (2,), 60)
            assert made == rule(tables.Cache(made.priority), made.match, to_peer(2), idle=60)


def test_the_manual_shows_the_tables_as_they_are_declared():
    page = (Path(__file__).resolve().parents[3] / "docs/pipeline.md").read_text()
    declared = [
        f"| {table:d} {table.name} | {kind.__doc__.rstrip('.')} | {', '.join(map(str, sorted(successors)))} |"
        for kind, (table, _, successors) in sorted(tables.DECLARED.items(), key=lambda pair: pair[1].table)
    ]
    assert re.findall(r"^\| \d.*", page, re.MULTILINE) == declared
