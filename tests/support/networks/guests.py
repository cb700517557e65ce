"""Guests on declared ports, set up with few processes, and sockets in them."""

import contextlib
import ipaddress
import json
import re
import select
import socket
from typing import NamedTuple

from lazyctrl.lab import outside
from lazyctrl.lab.network import each
from lazyctrl.lab.waiting import slowdown, wait_for
from support.labs import counter, fresh_number
from support.networks.declaring import await_live, new_namespace

PUBLIC = {"name": outside.NETWORK, "subnets": outside.SUBNETS, "external": True}


class Guest(NamedTuple):
    name: str  # of its namespace, and of its interface on the edge
    edge: str
    port: str
    mac: str
    ips: list[str]  # IPv4 first


def network(name, number, **keys):
    return {"name": name, "subnets": [f"10.{number}.0.0/24", f"fd00:{number}::/64"], **keys}


def apply(lab, **entries):
    lab.ask("/apply", declarations=entries)


def wire_guest(machines, name, mac, ips, mtu=1450):
    """With a default route by the first address of each subnet."""
    lines = [f"ip link set eth0 address {mac} mtu {mtu} up"]
    for ip in ips:
        interface = ipaddress.ip_interface(f"{ip}/{64 if ':' in ip else 24}")
        lines += [
            f"ip address add {interface} dev eth0",
            f"ip route replace default via {interface.network[1]}",
        ]
    quiet = "sysctl -q net.ipv6.conf.eth0.accept_dad=0 net.ipv6.conf.eth0.accept_ra=0"
    machines.shell(name, quiet, "sysctl -q net.ipv4.icmp_ratelimit=0 net.ipv6.icmp.ratelimit=0", *lines)


def guests(lab, *places):
    """Each place is an edge, a network, and perhaps further keys of the port."""
    ports = [{"name": f"p{fresh_number()}", "network": one[1], **dict(*one[2:])} for one in places]
    apply(lab, port=ports)
    made = {}

    def make(place):
        edge, name = places[place][0], new_namespace(lab)
        (port,) = lab.status(route=f"/ports?name={ports[place]['name']}")["ports"]
        (its,) = lab.status(route=f"/networks?name={port['network']}")["networks"]
        lab.machines.add_port(edge, name, name, "eth0", f"external_ids:iface-id={json.dumps(port['name'])}")
        await_live(lab, edge, name)
        wire_guest(lab.machines, name, port["mac"], port["ips"], its["mtu"] or 1450)
        made[place] = Guest(name, edge, port["name"], port["mac"], port["ips"])

    each(make, range(len(places)))
    lab.settle()
    return [made[place] for place in range(len(places))]


def socket_in(lab, node, address, kind=socket.SOCK_STREAM, protocol=0):
    with lab.sandbox.inside(getattr(node, "name", node)):
        made = socket.socket(socket.AF_INET6 if ":" in address else socket.AF_INET, kind, protocol)
    made.settimeout(10 * slowdown())
    return made


def listener(lab, node, address, port=0, kind=socket.SOCK_STREAM):
    made = socket_in(lab, node, address, kind)
    made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    made.bind((address, port))
    if kind == socket.SOCK_STREAM:
        made.listen()
    return made


@contextlib.contextmanager
def connected(lab, source, target, address, port=0, dial=None, wait=10):
    """Both ends of a TCP connection. `dial` is the address to connect to, if NAT makes that another."""
    with listener(lab, target, address, port) as server, socket_in(lab, source, address) as client:
        client.settimeout(wait * slowdown())
        client.connect((dial or address, server.getsockname()[1]))
        with server.accept()[0] as accepted:
            accepted.settimeout(10 * slowdown())
            yield client, accepted


def connects(lab, source, target, address, port=0, dial=None, wait=10):
    try:
        with connected(lab, source, target, address, port, dial, wait) as ends:
            return carries(*ends) and carries(*reversed(ends))
    except OSError:
        return False


def refused(*args, **keys):
    return not connects(*args, wait=0.3, **keys)


def carries(sender, receiver, wait=10):
    sender.sendall(b"x")
    return bool(select.select([receiver], [], [], wait * slowdown())[0]) and receiver.recv(1) == b"x"


def repeated_segments(lab, guest):
    """Those that a guest has had to send again, SYNs included."""
    names, values = (
        line.split() for line in lab.run(guest.name, "grep", "Tcp:", "/proc/net/snmp").splitlines()
    )
    return int(values[names.index("RetransSegs")])


def await_gateway(lab, router, edge=None):
    def active():
        serving = [one for one in lab.spec.gateways if router in _serves(lab, one)]
        return len(serving) == 1 and edge in (None, *serving) and serving[0]

    return wait_for(active, f"a gateway for {router}")


def _serves(lab, edge):
    try:
        status = lab.status(edge)
    except OSError:
        return []
    return status["serves"] if status["settled"] else []


@contextlib.contextmanager
def in_force(lab, *edges):
    """Waits after the block until these edges have changed their rules."""
    before = {edge: counter(lab, edge, "flow_mods") for edge in edges}
    yield
    for edge in edges:
        wait_for(lambda: counter(lab, edge, "flow_mods") > before[edge], f"new rules on {edge}")  # noqa: B023
    lab.settle()


def complaint(lab, guest, *options):
    return lab.machines.shell(
        getattr(guest, "name", guest), f"ping -n -c 1 -W {5 * slowdown()} {' '.join(options)} 2>&1 || true"
    )


def route_taken(lab, guest, address):
    trace = lab.run(
        getattr(guest, "name", guest),
        "traceroute",
        "-n",
        "-q",
        1,
        "-N",
        1,
        "-m",
        5,
        "-w",
        5 * slowdown(),
        address,
    )
    return re.findall(r"^ *\d+ +(\S+)", trace, re.MULTILINE)
