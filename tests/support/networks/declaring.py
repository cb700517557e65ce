"""Declared networks in a lab, and namespaces on them."""

import json
import shlex

from lazyctrl.lab.sandbox import UNDERLAY
from lazyctrl.lab.waiting import slowdown, wait_for
from support.labs import fresh_number


def new_network(lab, subnets=("10.1.0.0/24", "fd00:1::/64"), **keys):
    return lab.ask("/networks/create", name=f"n{fresh_number()}", subnets=subnets, **keys)


def new_port(lab, network, **keys):
    return lab.ask("/ports/create", **{"name": f"p{fresh_number()}", "network": network["name"], **keys})


def ports_of(lab, network):
    return lab.status(route=f"/ports?network={network['name']}")["ports"]


def new_namespace(lab):
    lab.machines.add_namespace(name := f"g{fresh_number()}", ipv6=True)
    return name


def attach(lab, edge, namespace, *flags):
    return json.loads(lab.run(edge, *lab.lazyctrl, "attach", namespace, *flags, "--json"))


def await_live(lab, edge, device):
    wait = ["ovs-vsctl", "--timeout=60", "wait-until", "Interface", device, "external_ids:lazyctrl-live>0"]
    lab.run(edge, *wait)


def plug_in(lab, edge, port, live=True, key="name"):
    """A namespace with the port's MAC address and no other, as a virtual machine is when it boots."""
    guest = new_namespace(lab)
    lab.machines.add_port(edge, guest, guest, "eth0", f"external_ids:iface-id={json.dumps(port[key])}")
    if live:
        await_live(lab, edge, guest)
    lab.machines.shell(
        guest, "sysctl -q net.ipv6.conf.eth0.accept_dad=0", f"ip link set eth0 address {port['mac']} up"
    )
    return guest


def give_addresses(lab, guest, ips):
    lines = (
        shlex.join(["ip", "address", "add", f"{ip}/{64 if ':' in ip else 24}", "dev", "eth0"]) for ip in ips
    )
    lab.machines.shell(guest, *lines)


def unplug_all(lab):
    """Ends the namespaces of `new_namespace`, and waits until the edges have no declared port left."""
    for name in lab.run(UNDERLAY, "ls", "/run/netns").split():
        if name.startswith("g"):
            lab.run(UNDERLAY, "ip", "netns", "delete", name)
    for edge in lab.spec.edges:
        for device in lab.status(edge)["declared"]:
            if device.startswith("g"):
                lab.run(edge, "ovs-vsctl", "del-port", device)
    wait_for(lambda: not any(lab.status(edge)["declared"] for edge in lab.spec.edges), "the ports to go")


def pings(lab, guest, address, wait=5):
    try:
        return bool(lab.run(guest, "ping", "-n", "-c", 1, "-W", wait * slowdown(), address))
    except OSError:
        return False
