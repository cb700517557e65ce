"""Random networks, routers and groups give the same reachability in LazyCtrl and in a real OVN."""

import contextlib
import functools
import itertools
import os
import random
import selectors
import shutil
import socket
import struct
import time

import pytest

from benchmarks.ovn.peer import running_ovn
from lazyctrl.lab.network import each
from lazyctrl.lab.spec import Spec
from lazyctrl.lab.waiting import slowdown
from support.labs import DATAPATH, KINDS, PATIENT, counter, require_lab, running
from support.networks.declaring import await_live
from support.networks.guests import listener, network, socket_in, wire_guest

EDGES = ["e1", "e2", "e3", "e4"]
SERVICES = [("icmp", 0), ("tcp", 22), ("tcp", 8003), ("udp", 53)]
SEEDS = range(int(os.environ.get("LAZYCTRL_TEST_SEEDS", "2")))
FILTERS = {"usual": [], "tiny": ["--filter-bits", "0.1"]}


def random_rule(rng, groups, ports):
    rule = {"direction": rng.choice(["in", "in", "in", "in", "out"])}
    rule |= rng.choice(
        [
            {},
            {"protocol": "icmp"},
            {"protocol": "tcp"},
            {"protocol": "udp", "port": rng.choice([53, "54-99"])},
        ]
        + [{"protocol": "tcp", "port": port} for port in (22, "23-8002", "8001-8005")]
    )
    ip = rng.choice(rng.choice(ports)["ips"])
    prefixes = (
        [f"{ip}/128", "fd00:1::/64", "::/0"] if ":" in ip else [f"{ip}/32", "10.2.0.0/24", "10.0.0.0/14"]
    )
    return rule | rng.choice([{}, {"remote": rng.choice(prefixes)}, *[{"remote": rng.choice(groups)}] * 2])


@functools.cache
def scenario(seed):
    """Two routers have the same subnets, and one network has none. A group stays with one of the three, since
    OVN takes a member's address for the member on any network."""
    rng, document, edges = (
        random.Random(seed),
        {"network": [], "port": [], "router": [], "security_group": []},
        {},
    )
    for site, count in (("a", rng.choice([2, 3])), ("b", 2), ("c", 1)):
        names, groups, ports = (
            [f"{site}{n}" for n in range(1, count + 1)],
            [f"{site}_group{n}" for n in range(3)],
            [],
        )
        for number, name in enumerate(names, 1):
            document["network"].append(network(name, number))
            for host in rng.sample([2, 3, 127, 128, 200], 2):
                ips, mac = (
                    [f"10.{number}.0.{host}", f"fd00:{number}::{host:x}"],
                    f"02:00:00:00:{number:02x}:{host:02x}",
                )
                its = rng.sample(groups, rng.choice([0, 1, 1, 2]))
                ports.append(
                    {
                        "name": f"g{name}_{host}",
                        "network": name,
                        "mac": mac,
                        "ips": ips,
                        "security_groups": its,
                    }
                )
                edges[ports[-1]["name"]] = rng.choice(EDGES)
        document["port"] += ports
        document["router"] += [{"name": f"router_{site}", "networks": names}] * (count > 1)
        document["security_group"] += [
            {"name": name, "rules": [random_rule(rng, groups, ports) for _ in range(rng.randint(1, 4))]}
            for name in groups
        ]
    return document, edges


def add_guests(system, seed):
    document, edges = scenario(seed)

    def add(port):
        name = port["name"]
        system.machines.add_namespace(name, ipv6=True)
        system.machines.add_port(edges[name], name, name, "eth0", f"external_ids:iface-id={name}")
        wire_guest(system.machines, name, port["mac"], port["ips"], 1400)

    each(add, document["port"])


class Prober:
    """Each guest tries every service at every address. A fact is who has had a datagram, or has answered."""

    def __init__(self, system, ports, stack):
        self.facts = set()
        self._system, self._ports = system, ports
        self._selector = stack.enter_context(selectors.DefaultSelector())
        for port, (protocol, number), family in itertools.product(ports, SERVICES[1:], (0, 1)):
            kind = socket.SOCK_STREAM if protocol == "tcp" else socket.SOCK_DGRAM
            server = stack.enter_context(listener(system, port["name"], port["ips"][family], number, kind))
            self._selector.register(
                server, selectors.EVENT_READ, functools.partial(self._serve, port["name"])
            )

    def until_steady(self):
        """A lost packet only delays a fact, so it goes on until two rounds have brought none."""
        addresses, quiet = sorted({ip for port in self._ports for ip in port["ips"]}), 0
        for _ in range(12):
            before = len(self.facts)
            for batch in range(0, len(self._ports), 4):
                self._round(self._ports[batch : batch + 4], addresses)
            if (quiet := quiet + 1 if len(self.facts) == before else 0) == 2:
                return self.facts
        raise AssertionError("the probes' results do not settle")

    def _round(self, ports, addresses):
        answered = {fact[:4] for fact in self.facts if fact[4] == "answered"}
        with contextlib.ExitStack() as stack:
            for port, ip, service in itertools.product(ports, addresses, SERVICES):
                if ip not in port["ips"] and (probe := (port["name"], ip, *service)) not in answered:
                    client = stack.enter_context(self._start(*probe))
                    self._selector.register(
                        client, selectors.EVENT_READ, functools.partial(self._read, probe)
                    )
                    stack.callback(self._forget, client)
            deadline = time.monotonic() + 10 * slowdown()
            while time.monotonic() < deadline and (ready := self._selector.select(0.15 * slowdown())):
                for key, _ in ready:
                    key.data(key.fileobj)

    def _start(self, name, ip, protocol, number):
        kind = socket.SOCK_STREAM if protocol == "tcp" else socket.SOCK_DGRAM
        client = socket_in(self._system, name, ip, kind, (58 if ":" in ip else 1) * (protocol == "icmp"))
        client.setblocking(False)
        client.connect_ex((ip, number))
        if protocol != "tcp":
            client.send(
                struct.pack("!B7x", 128 if ":" in ip else 8)
                if protocol == "icmp"
                else f"{name} {ip}".encode()
            )
        return client

    def _serve(self, name, server):
        if server.type == socket.SOCK_STREAM:
            with server.accept()[0] as accepted, contextlib.suppress(OSError):
                accepted.send(name.encode())
        else:
            data, sender = server.recvfrom(99)
            self.facts.add((*data.decode().split(), "udp", 53, "arrived", name))
            server.sendto(name.encode(), sender)

    def _read(self, probe, client):
        self._forget(client)
        with contextlib.suppress(OSError):  # an ICMP error, which OVN does not send for an absent host
            answer = client.recv(99)
            self.facts.add((*probe, "answered", "" if probe[2] == "icmp" else answer.decode()))

    def _forget(self, client):
        with contextlib.suppress(KeyError):
            self._selector.unregister(client)


def reachability(system, seed):
    ports = scenario(seed)[0]["port"]
    for port in ports:
        system.machines.shell(port["name"], "sysctl -q net.ipv4.ping_group_range='0 0'")
    with contextlib.ExitStack() as stack:
        return Prober(system, ports, stack).until_steady()


@functools.cache
def in_ovn(seed):
    require_lab()
    if not (shutil.which("ovn-northd") and shutil.which("ovn-controller")):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(
            "this needs ovn-central and ovn-host"
        )
    with running_ovn(Spec(EDGES, datapath=DATAPATH)) as ovn:
        ovn.declare(scenario(seed)[0])
        add_guests(ovn, seed)
        each(ovn.start_chassis, EDGES)
        ovn.finish()
        ovn.fill_neighbor_caches()
        return reachability(ovn, seed)


@pytest.mark.parametrize("filters", FILTERS)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", SEEDS)
def test_the_same_probes_get_through_as_in_ovn(seed, kind, filters):
    theirs, (document, edges) = in_ovn(seed), scenario(seed)
    with running([EDGES[:3], EDGES[3:]], kind, PATIENT + FILTERS[filters]) as lab:
        lab.ask("/apply", declarations=document)
        add_guests(lab, seed)
        for name, edge in edges.items():
            await_live(lab, edge, name)
        lab.settle()
        ours = reachability(lab, seed)
        bounces = sum(counter(lab, edge, "bounces") for edge in EDGES)
    assert (sorted(ours - theirs), sorted(theirs - ours)) == ([], [])
    sites = [list(ports) for _, ports in itertools.groupby(document["port"], lambda port: port["network"][0])]
    possible = sum(len(ports) * (len(ports) - 1) for ports in sites) * 2 * len(SERVICES)
    assert 0.1 * possible < sum(fact[4] == "answered" for fact in ours) < 0.9 * possible
    assert bounces or filters == "usual"
