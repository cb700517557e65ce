"""Whatever bytes a guest sends, they stay in its tenant and close no control connection."""

import contextlib
import random
import socket

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import ICMPv6ND_NA, ICMPv6ND_NS, ICMPv6ND_RA, ICMPv6NDOptPrefixInfo, IPv6
from scapy.layers.l2 import ARP, Dot1AD, Dot1Q, Ether
from scapy.layers.vxlan import VXLAN

from lazyctrl.central.cluster.gate import marker
from lazyctrl.edge import signals
from lazyctrl.lab.spec import Host
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire import layout
from lazyctrl.wire.addresses import mac_of
from support.flows import (
    LARGEST_MTU,
    Stream,
    Tunnels,
    allow_any_size,
    closed_connections,
    meanwhile,
    pass_through,
    port_number,
    raw,
)
from support.labs import BROADCAST, Tap, answers, counter, fresh_number, new_hosts, who_has

NOBODY, STRANGER = "02:99:00:00:00:01", "02:99:00:00:00:02"


def test_a_frame_too_large_for_a_controller_is_dropped_and_counted(lab):
    giant, its_peer = new_hosts(lab, "e1", "e2")
    one, *others = new_hosts(lab, "e1", "e2", "e4", announced=False)
    allow_any_size(lab, giant)
    lab.settle()
    pass_through(lab, giant, its_peer)
    closed, before = closed_connections(lab), lab.status("e1")["counters"].get("oversized", 0)
    heads = [raw(giant.mac, NOBODY), raw(STRANGER, its_peer.mac), bytes(who_has(giant, its_peer.ip))]
    # The rest of each of these is padding, after an IP packet that says it is short.
    heads.append(bytes(Ether(src=giant.mac, dst=NOBODY) / IP(src=giant.ip, dst=its_peer.ip) / UDP()))
    heads.append(
        bytes(Ether(src=giant.mac, dst=BROADCAST) / IPv6(src="fd00::1", dst="ff02::1") / ICMPv6ND_NS())
    )
    for head in heads:
        for size in (65_500, 65_480):
            Tap(lab, giant).send(head.ljust(size, b"\x04"))
            pass_through(lab, giant, its_peer)
    assert [answers(lab, one, other.ip) for other in others] == [True, True]
    assert closed_connections(lab) == closed
    wait_for(lambda: counter(lab, "e1", "oversized") == before + 10, "the count")


def test_a_jumbo_frame_still_reaches_the_agent(lab):
    one, two = new_hosts(lab, "e1", "e1", announced=False)
    for host in (one, two):
        allow_any_size(lab, host)
    lab.settle()
    tap, frame = Tap(lab, two), raw(one.mac, BROADCAST, bytes(9000))
    Tap(lab, one).send(frame)
    tap.expect(frame)


def smuggled(lab, sender, at, vni, inner, port=layout.VXLAN_PORT, origin="e2"):
    """What another edge would send to this one."""
    outer = IP(src=lab.spec.address(origin), dst=lab.spec.address(at)) / UDP(sport=9, dport=port, chksum=0)
    return bytes(Ether(src=sender.mac, dst=lab.spec.mac(at)) / outer / VXLAN(flags=8, vni=vni) / bytes(inner))


@pytest.mark.parametrize("address", [None, "192.0.2.77/32"], ids=["with Linux's defaults", "with an address"])
def test_a_tenants_vxlan_to_its_edges_own_address_is_not_taken_for_a_tunnel(lab, address):
    sender, accomplice = new_hosts(lab, "e1", "e1")
    (victim,) = new_hosts(lab, "e1")
    if address:
        lab.run("e1", "ip", "address", "add", address, "dev", accomplice.name)
    if address and lab.spec.datapath == "netdev":
        wait_for(lambda: "its device has an IP address" in str(lab.status("e1")["warnings"]), "the warning")
    Tap(lab, accomplice).send(raw(lab.spec.mac("e1"), BROADCAST))  # draws frames for the edge to its port
    wait_for(lambda: lab.spec.mac("e1") in str(lab.status("e1")["hosts"]), "the address")
    lab.settle()
    spy, receiver = Tap(lab, victim), Tap(lab, accomplice)
    eviction = signals.encode(signals.Claim(victim.tenant, mac_of(victim.mac), True))
    frames = [
        smuggled(lab, sender, "e1", victim.tenant, raw(sender.mac, victim.mac, b"smuggled")),
        smuggled(lab, sender, "e1", 0, eviction),
    ]
    Tap(lab, sender).send(*frames * 5)
    pass_through(lab, sender, accomplice)
    lab.settle()
    assert [frame for frame in spy.frames() if b"smuggled" in frame] == []
    assert victim.mac in str(lab.status("e1")["hosts"])
    if not address or lab.spec.datapath == "system":
        assert [receiver.count(frame) for frame in frames] == [5, 5]


def test_a_guest_cannot_reach_its_edges_own_stack_nor_be_routed_by_it(lab):
    guest, peer = new_hosts(lab, "e1", "e2", ipv6=True)
    (victim,) = new_hosts(lab, "e2")
    lab.settle()
    edge, spy = lab.spec.address("e1"), Tap(lab, victim)
    device = lab.run("e1", "cat", f"/sys/class/net/{guest.name}/address").strip()
    to_stack = Ether(src=guest.mac, dst=device)
    with lab.sandbox.inside("e1"):
        listener = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    listener.bind(("::", 5005))
    tunnelled = smuggled(lab, guest, "e2", victim.tenant, raw(guest.mac, victim.mac, b"routed"), origin="e3")
    advertisement = ICMPv6ND_RA() / ICMPv6NDOptPrefixInfo(prefix="2001:db8::")
    tap = Tap(lab, guest)
    lab.run("e1", "sysctl", "net.ipv4.ip_forward=1")  # as on any machine with Docker or libvirt
    try:
        tap.send(
            who_has(guest, edge),
            to_stack / IP(src=guest.ip, dst=edge) / UDP(dport=5005),
            Ether(src=guest.mac, dst="33:33:00:00:00:01")
            / IPv6(src="fe80::9", dst="ff02::1")
            / UDP(dport=5005),
            Ether(src=guest.mac, dst="33:33:00:00:00:01")
            / IPv6(src="fe80::9", dst="ff02::1")
            / advertisement,
            mac_of(device) + tunnelled[6:],
        )
        pass_through(lab, guest, peer)
    finally:
        lab.run("e1", "sysctl", "net.ipv4.ip_forward=0")
    with listener, pytest.raises(BlockingIOError):
        listener.recv(100, socket.MSG_DONTWAIT)
    assert not any(ARP in Ether(frame) and Ether(frame)[ARP].psrc == edge for frame in tap.frames())
    assert "2001:db8" not in lab.run("e1", "ip", "-6", "route")
    assert [frame for frame in spy.frames() if b"routed" in frame] == []


class Mischief:
    """Generated frames from one tenant's hosts, and changes to its ports."""

    def __init__(self, lab, rng, hosts, victims):
        self._lab, self._rng, self._hosts, self._victims = lab, rng, hosts, victims
        self._taps = {host: Tap(lab, host) for host in hosts}
        self._macs = [host.mac for host in (*hosts, *victims)] + list(map(lab.spec.mac, lab.spec.edges))

    def send(self, count):
        for _ in range(count):
            host = self._rng.choice(self._hosts)
            frame = self._frame(host, depth=2)
            if self._rng.random() < 0.3:
                size = self._rng.choice(
                    [int(2 ** self._rng.uniform(3.9, 16)), self._rng.randint(65_300, LARGEST_MTU + 14)]
                )
                frame = (frame + self._rng.randbytes(16) * (size // 16))[:size]
            with contextlib.suppress(OSError):  # the kernel itself refuses some that are cut short
                self._taps[host].send(frame)

    def change_a_port(self, host):
        rng, lab = self._rng, self._lab
        others = [one.name for one in (*self._hosts, *self._victims) if one.edge == host.edge]
        taken = port_number(lab, host.edge, rng.choice([*others, "br-int-vxlan", "br-int-detour"]))
        request = f"ofport_request={rng.choice([taken, taken, rng.randint(2000, 2010)])}"
        if rng.random() < 0.2:
            lab.run(host.name, "ip", "-batch", "-", feed="link set eth0 down\nlink set eth0 up\n" * 10)
            self._taps[host] = Tap(lab, host)
        elif rng.random() < 0.5:
            lab.run(host.edge, "ovs-vsctl", "set", "Interface", host.name, request)
        else:
            lab.run(host.edge, "ovs-vsctl", "del-port", host.name)
            self.send(10)
            lab.machines.plug(
                host.edge, host.name, f"external_ids:tenant={host.tenant}", *[request][: rng.randint(0, 1)]
            )

    def _frame(self, host, depth):
        rng, lab, victim = self._rng, self._lab, self._rng.choice(self._victims)
        source = rng.choice([host.mac] * 4 + self._macs)
        head = Ether(src=source, dst=rng.choice([BROADCAST, NOBODY, *self._macs]))
        for _ in range(rng.choice((0, 0, 0, 1, 2, 3))):
            head /= rng.choice((Dot1Q, Dot1AD))(vlan=rng.choice((0, 1, victim.tenant % 4096)))
        signal = rng.choice(
            [
                signals.Probe(),
                signals.Claim(victim.tenant, mac_of(victim.mac), True),
                signals.Has(victim.tenant, mac_of(victim.mac), False),
                signals.Offer(rng.choice([0xC6120101, 0xC6120102, 0xC6120104])),
            ]
        )
        kinds = [
            lambda: bytes(head / IP(src=host.ip, dst=victim.ip) / UDP(dport=9) / b"hostile"),
            lambda: bytes(
                head / ARP(op=rng.choice((1, 2)), hwsrc=source, psrc=victim.ip, pdst=host.ip) / b"hostile"
            ),
            lambda: bytes(
                head
                / IPv6(src=victim.ip6, dst="ff02::1")
                / rng.choice((ICMPv6ND_NS, ICMPv6ND_NA))(tgt=victim.ip6)
            ),
            lambda: raw(f"03{source[2:]}", victim.mac, b"hostile, as a bounce"),
            lambda: signals.encode(signal) + b"hostile",
            lambda: mac_of(NOBODY) + mac_of(source) + signals.encode(signal)[12:],
            lambda: marker(rng.randbytes(16), 0)[rng.choice((0, -31)) :],
            lambda: mac_of(NOBODY) + mac_of(source) + rng.randbytes(rng.randint(2, 80)),
        ]
        if depth and rng.random() < 0.4:
            at, origin = rng.choice([host.edge, host.edge, victim.edge]), rng.choice(lab.spec.edges)
            vni, port = rng.choice((0, victim.tenant)), rng.choice((layout.VXLAN_PORT, layout.DETOUR_PORT))
            return smuggled(lab, host, at, vni, self._frame(host, depth - 1), port, origin)
        return rng.choice(kinds)()


@pytest.mark.parametrize("seed", [1, 2])
def test_generated_frames_and_changing_ports_never_touch_another_tenant(lab, seed):
    rng = random.Random(seed)
    victims = new_hosts(lab, "e1", "e1", "e2", "e4")
    hostile = new_hosts(lab, "e1", "e1", "e1", "e2", "e4", announced=False, ipv6=True)
    for host in hostile:
        allow_any_size(lab, host)
    lab.settle()
    closed, mischief = closed_connections(lab), Mischief(lab, rng, hostile, victims)
    taps, spies = ([Tap(lab, host) for host in hosts] for hosts in (victims, hostile))
    first, *others = victims
    near, *far = others
    local, remote = (
        [Stream(lab, one, [two], window=5) for other in some for one, two in ((first, other), (other, first))]
        for some in ([near], far)
    )
    remote.append(Stream(lab, first, others, lambda payload: raw(first.mac, BROADCAST, payload), window=5))
    secrets = [
        raw(first.mac, target, b"stream of secrets") for target in (BROADCAST, *(one.mac for one in far))
    ]
    tunnels = Tunnels(lab)
    with (
        meanwhile(*(stream.step for stream in local), lambda: taps[0].send(*secrets)),
        meanwhile(tunnels.using(*remote)),
    ):
        for turn in range(24):
            mischief.send(40)
            host = rng.choice(hostile)
            with tunnels.changing_a_device(host.edge):
                mischief.change_a_port(host)
            if turn % 8 == 7:
                late = Host(f"h{fresh_number()}", "e1", fresh_number(), first.tenant, announced=False)
                with tunnels.changing_a_device("e1"):
                    lab.add_hosts([late])
                victims.append(late)
                taps.append(Tap(lab, late))
                assert answers(lab, late, others[turn // 8].ip)
    own = {mac_of(host.mac) for host in victims}
    foreign = [
        frame for tap in taps for frame in tap.frames() if frame[6:12] not in own or b"hostile" in frame
    ]
    assert [frame[:80] for frame in foreign if frame[:2] != b"\x33\x33" or b"hostile" in frame] == []
    assert [frame for spy in spies for frame in spy.frames() if b"stream of" in frame] == []
    assert sum(b"hostile" in frame for spy in spies for frame in spy.frames()) > 20
    assert closed_connections(lab) == closed
