"""Each guard is tried in a lab of the test's own, with what it must refuse and what it must let pass."""

import contextlib
import socket
import ssl

import pytest
from msgspec.structs import replace
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6ND_RA, ICMPv6NDOptDstLLAddr, IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether
from scapy.layers.vxlan import VXLAN

from lazyctrl.bloom import BloomFilter
from lazyctrl.central.store.etcd import CLIENT_PORT
from lazyctrl.edge.core import Edge
from lazyctrl.edge.hosts.ports import Limits
from lazyctrl.lab.spec import CENTRAL
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire import layout
from lazyctrl.wire.addresses import address_of
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.links.link import Framer, encode
from lazyctrl.wire.openflow import messages as openflow
from lazyctrl.wire.tls import pki
from lazyctrl.wire.tls.certificates import CONTROLLER, EDGE, authority_file
from lazyctrl.wire.tls.security import Security, make_context
from support.labs import BROADCAST, Tap, answers, datagram, new_hosts, rules, running, who_has

EMPTY = BloomFilter.of([]).encode()
STRANGER = "198.18.9.9"


@pytest.fixture(scope="module")
def lab():
    with running([["e1", "e2"]]) as lab:
        yield lab


@pytest.fixture(scope="module")
def foreign(tmp_path_factory):
    """Certificates of both roles from another network's authorities."""
    folder = tmp_path_factory.mktemp("foreign")
    pki.init(folder)
    for role in (EDGE, CONTROLLER):
        pki.issue(folder, "e2", role, ["198.18.1.2"], folder / role)
    return folder


def connect(lab, origin, node, port, context=None):
    with lab.sandbox.inside(origin):
        connection = socket.create_connection((lab.spec.address(node), port), timeout=20)
    return context.wrap_socket(connection) if context else connection


def context_of(lab, folder):
    """Trusts the lab's own authorities, so that any refusal is the server's."""
    context = make_context(folder, EDGE, server=False) if folder else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = False
    for role in (EDGE, CONTROLLER):
        context.load_verify_locations(lab.commands.certificates("e1") / authority_file(role))
    return context


def is_served(lab, node, port, context):
    """Whether anything behind TLS answers, if only to say that this is not its protocol."""
    try:
        with connect(lab, "e2", node, port, context) as connection:
            connection.sendall(b"GET /version HTTP/1.0\r\n\r\n")
            return connection.recv(1) not in (b"", b"\x15")  # a TLS alert
    except (ssl.SSLError, ConnectionResetError, BrokenPipeError):
        return False


def check_port(lab, foreign, node, port, role):
    own = {EDGE: "e2", CONTROLLER: lab.spec.controllers[0]}
    assert is_served(lab, node, port, context_of(lab, lab.commands.certificates(own.pop(role))))
    assert not is_served(lab, node, port, None)
    for folder in (None, foreign / role, lab.commands.certificates(*own.values())):
        assert not is_served(lab, node, port, context_of(lab, folder))


@pytest.mark.parametrize(
    ("node", "port"),
    [
        (CENTRAL, layout.OPENFLOW_PORT),
        (CENTRAL, layout.CONTROL_PORT),
        ("e1", layout.PEER_PORT),
        *(("e1", port) for port in layout.RELAY_PORTS.values()),
    ],
)
def test_plaintext_and_foreign_certificates_are_refused(lab, foreign, node, port):
    check_port(lab, foreign, node, port, EDGE)


def test_only_controllers_are_heard_between_controllers_and_by_etcd(foreign):
    with running([["e1", "e2"]], etcd=1) as cluster:
        check_port(cluster, foreign, CENTRAL, layout.CLUSTER_PORT, CONTROLLER)
        check_port(cluster, foreign, "etcd1", CLIENT_PORT, CONTROLLER)


@contextlib.contextmanager
def link(lab, folder, node=CENTRAL, port=layout.CONTROL_PORT):
    """Yields a function that sends messages, and returns the next answer of a kind."""
    framer = Framer()

    def exchange(kind, *messages):
        connection.sendall(b"".join(map(encode, messages)))
        while not isinstance(message := framer.next(), kind):
            if message is None:
                data = connection.recv(65536)
                assert data, "the link was closed without that answer"
                framer.unread += data
        return message

    with connect(lab, "e2", node, port, context_of(lab, folder)) as connection:
        yield exchange


def hello(name, address):
    return m.Hello(m.Identity(name, address_of(address), bytes(6), b"stranger"))


@pytest.fixture
def e9(lab, tmp_path):
    """A genuine certificate of this network, for an edge that does not run."""
    pki.issue(lab.sandbox.folder / ".pki", "e9", EDGE, [STRANGER], tmp_path)
    yield tmp_path
    if "e9" in (edge["name"] for edge in lab.status()["edges"]):

        def forgotten():
            with contextlib.suppress(ValueError):
                return lab.ask("/forget", edge="e9")

        wait_for(forgotten, "central to lose the link of e9")
    lab.settle()


def test_a_hello_in_another_edges_name_or_address_is_refused(lab, e9):
    for name, address in (("e1", STRANGER), ("e9", lab.spec.address("e1")), ("e1", lab.spec.address("e1"))):
        with link(lab, e9) as exchange:
            assert "certificate" in exchange(m.Refusal, hello(name, address)).reason
    with link(lab, e9) as exchange:
        exchange(m.Welcome, hello("e9", STRANGER))


def test_a_greeting_as_another_edge_is_refused(lab, e9):
    e1, e2 = (address_of(lab.spec.address(edge)) for edge in ("e1", "e2"))
    with link(lab, e9, "e1", layout.PEER_PORT) as exchange:
        assert "certificate" in exchange(m.Refusal, m.Greeting(e2)).reason
    with link(lab, lab.commands.certificates("e2"), "e1", layout.PEER_PORT) as exchange:
        assert "cannot speak for" in exchange(m.Refusal, m.Greeting(e1 + 100)).reason


def test_a_report_for_another_edge_counts_only_with_that_edges_signature(lab, e9):
    e1 = address_of(lab.spec.address("e1"))
    report = m.Report(m.Advert(e1, 2**60, EMPTY), 2**60, None, (m.Host(9, b"\2fake!"),))
    forged = Security(e9).signer.seal(e1, m.State((report,)))
    for messages, reason in (([report], "its own hosts"), ([m.State((report,)), forged], "forged")):
        with link(lab, e9) as exchange:
            assert reason in exchange(m.Refusal, hello("e9", STRANGER), *messages).reason
    assert all(host["tenant"] != 9 for host in lab.status(route="/hosts")["hosts"])

    genuine = Security(lab.commands.certificates("e1")).signer.seal(e1, m.State(flows={e1: {e1: 7}}))
    with link(lab, e9) as exchange:
        exchange(m.Welcome, hello("e9", STRANGER), genuine)
        wait_for(
            lambda: {"src": "e1", "dst": "e1", "flows": 7} in lab.status(route="/matrix")["pairs"], "flows"
        )


def test_an_advert_that_the_designated_switch_has_forged_or_altered_is_passed_over(tmp_path):
    pki.init(tmp_path)
    designated, owner, member = group = (1, 2, 3)
    for edge in group:
        pki.issue(tmp_path, f"e{edge}", EDGE, [], tmp_path / str(edge))
    security = {edge: Security(tmp_path / str(edge)) for edge in group}
    edge = Edge(member, Limits(), 1, security[member].signer)
    edge.from_central(m.Keys({peer: security[peer].own.key for peer in group}), 0)
    edge.from_central(m.Assignment(m.Settings(), group), 0)
    advert = m.Advert(owner, 5, EMPTY, (1,))
    forged, genuine = (security[by].signer.seal(by, m.Update(advert)).advert for by in (designated, owner))

    for wrong in (advert, forged, replace(genuine, tenants=(1, 2)), replace(genuine, version=6)):
        edge.peering.from_relay(designated, m.Adverts((wrong,)), 0)
    assert (edge.filters.adverts, edge.counts["forgeries"]) == ({}, 4)
    edge.peering.from_relay(designated, m.Adverts((genuine,)), 0)
    assert edge.filters.adverts == {owner: genuine}


def test_a_bridge_with_another_edges_datapath_id_is_not_served(lab):
    datapath = bytes.fromhex(
        lab.run("e1", "ovs-vsctl", "get", "Bridge", "br-int", "datapath_id").strip('"\n')
    )
    match = openflow.pack_match(layout.TENANT(77) + layout.REASON(layout.Reason.ROUTE))
    script = [
        openflow.message(openflow.Type.HELLO),
        openflow.message(openflow.Type.FEATURES_REPLY, datapath + bytes(16)),
        openflow.message(openflow.Type.PACKET_IN, bytes(16) + match + bytes(2) + b"\2" * 60),
        openflow.message(openflow.Type.ECHO_REQUEST, b"all was read"),
    ]

    def requests_counted(name):
        before, heard = lab.status()["requests"]["total"], b""
        context = context_of(lab, lab.commands.certificates(name))
        with connect(lab, "e2", CENTRAL, layout.OPENFLOW_PORT, context) as connection:
            connection.sendall(b"".join(script))
            while b"all was read" not in heard:
                heard += (data := connection.recv(4096))
                assert data
        return lab.status()["requests"]["total"] - before

    assert requests_counted("e2") == 0
    assert requests_counted("e1") == 1
    lab.settle()


def test_tunnel_packets_from_an_unknown_address_are_dropped(lab):
    source, target = new_hosts(lab, "e2", "e1")
    tap, e1 = Tap(lab, target), lab.spec.address("e1")
    frames = {node: datagram(source, target, node.encode().ljust(30)) for node in (CENTRAL, "e2")}
    for node, frame in frames.items():
        lab.run(node, "ping", "-c", 1, "-W", 10, e1)
        with lab.sandbox.inside(node), socket.socket(type=socket.SOCK_DGRAM) as sender:
            for port in (layout.DETOUR_PORT, layout.VXLAN_PORT):
                sender.sendto(bytes(VXLAN(flags=8, vni=target.tenant)) + bytes(frame), (e1, port))
    tap.expect(frames["e2"])
    assert (tap.count(frames[CENTRAL]), tap.count(frames["e2"])) == (0, 1)


def locked_pair(lab, setting):
    host, other = new_hosts(lab, "e1", "e2", ipv6=True)
    before = rules(lab, "e1", f"table={layout.Table.GUARD}")
    lab.run("e1", "ovs-vsctl", "set", "Interface", host.name, f"external_ids:{setting.format(host)}")
    wait_for(lambda: rules(lab, "e1", f"table={layout.Table.GUARD}") != before, "the lock")
    lab.settle()
    assert answers(lab, host, other.ip)
    assert answers(lab, other, host.ip6)
    return host, other


def check_frames(lab, host, other, passed, dropped):
    tap, last = Tap(lab, other), datagram(host, other, b"the last frame".ljust(30))
    Tap(lab, host).send(*dropped.values(), *passed.values(), last)
    tap.expect(last, *passed.values())
    assert [name for name, frame in dropped.items() if tap.count(frame)] == []


def test_a_port_locked_to_its_mac_drops_other_sources(lab):
    host, other = locked_pair(lab, "locked=true")
    any_ip = Ether(src=host.mac, dst=other.mac) / IP(src="10.9.9.9", dst=other.ip) / UDP() / bytes(30)
    spoofed = datagram(host, other, bytes(30), src="02:00:00:00:99:99")
    check_frames(lab, host, other, {"any address": any_ip}, {"another MAC": spoofed})
    assert "02:00:00:00:99:99" not in str(lab.status("e1")["hosts"])


def test_a_port_locked_to_its_ips_passes_its_own_traffic_and_drops_the_rest(lab):
    host, other = locked_pair(lab, 'locked-ips="{0.ip} {0.ip6}"')
    direct, everyone = (Ether(src=host.mac, dst=mac) for mac in (other.mac, BROADCAST))
    own4, own6 = IP(src=host.ip, dst=other.ip), IPv6(src=host.ip6, dst=other.ip6)
    bad4, bad6 = IP(src="10.9.9.9", dst=other.ip), IPv6(src="fd00::9999", dst=other.ip6)
    nobody = IP(src="0.0.0.0", dst="255.255.255.255")
    link_local = f"fe80::ff:fe00:{host.number:x}"
    reply = {"op": 2, "hwdst": other.mac, "pdst": other.ip}
    passed = {
        "IPv4": direct / own4 / UDP(dport=9),
        "IPv6": direct / own6 / UDP(dport=9),
        "link-local": direct / IPv6(src=link_local, dst=other.ip6) / UDP(dport=9),
        "ARP": who_has(host, other.ip),
        "ARP probe": everyone / ARP(hwsrc=host.mac, psrc="0.0.0.0", pdst=host.ip),
        "DHCP": everyone / nobody / UDP(sport=68, dport=67),
        "duplicate detection": everyone / IPv6(src="::", dst="ff02::1") / ICMPv6ND_NS(tgt=host.ip6),
        "ND": direct / own6 / ICMPv6ND_NA(tgt=host.ip6) / ICMPv6NDOptDstLLAddr(lladdr=host.mac),
    }
    dropped = {
        "MAC": datagram(host, other, b"", src="02:00:00:00:99:99"),
        "IPv4": direct / bad4 / UDP(dport=9),
        "IPv6": direct / bad6 / UDP(dport=9),
        "tagged": direct / Dot1Q(vlan=5) / bad4 / UDP(dport=9),
        "ARP for another IP": direct / ARP(hwsrc=host.mac, psrc="10.9.9.9", **reply),
        "ARP with another MAC": direct / ARP(hwsrc="02:00:00:00:99:99", psrc=host.ip, **reply),
        "no address, and not DHCP": everyone / nobody / UDP(sport=68, dport=9),
        "ND for another IP": direct / own6 / ICMPv6ND_NA(tgt="fd00::9999"),
        "router advertisement": direct / own6 / ICMPv6ND_RA(),
    }
    check_frames(lab, host, other, passed, dropped)
    assert "10.9.9.9" not in str(lab.status("e1")["hosts"])
