"""Real DHCP clients, on real bridges."""

import contextlib
import signal
import socket

import pytest

from lazyctrl.lab.waiting import slowdown, wait_for
from support.labs import counter, requests
from support.networks.declaring import give_addresses, new_network, new_port, pings, plug_in

# Both clients run this at each event. It notes what they were told, and sets the address.
SCRIPT = """#!/bin/sh
event=${1:-$reason} address=${ip:-$new_ip_address}
[ -z "$address" ] || ip address replace "$address/24" dev eth0
[ -z "$new_ip6_address" ] || ip address replace "$new_ip6_address/128" dev eth0
echo "$event $address$new_ip6_address $mtu$new_interface_mtu $router$new_routers" \\
    "$dns$new_domain_name_servers$new_dhcp6_name_servers $hostname$new_host_name" >>"$0.events"
"""
CONFIG = """
request subnet-mask, routers, domain-name-servers, host-name, interface-mtu, dhcp6.name-servers;
initial-interval 1;
backoff-cutoff 2;
"""


class Client:
    def __init__(self, lab, guest, kind):
        self._lab, self._guest, self._kind = lab, guest, kind
        (folder := lab.sandbox.folder / guest).mkdir()
        self._script = folder / kind.replace(" ", "")
        self._script.write_text(SCRIPT)
        self._script.chmod(0o755)
        (folder / "conf").write_text(CONFIG)
        files = ["-sf", self._script, "-cf", folder / "conf", "-lf", folder / "leases", "--no-pid"]
        udhcpc = ["busybox", "udhcpc", "-f", "-T", 1, "-O", "mtu", "-s", self._script, "-i"]
        lab.sandbox.start(
            guest,
            "client",
            [*(udhcpc if kind == "udhcpc" else [*kind.split(), "-d", *files]), "eth0"],
            lab.machines.environment(guest),
        )

    def events(self, name):
        with contextlib.suppress(FileNotFoundError):
            lines = self._script.with_name(f"{self._script.name}.events").read_text().splitlines()
            return [line.split()[1:] for line in lines if line.split()[0].lower().rstrip("6") == name]
        return []

    def await_renewal(self):
        """udhcpc takes no lease as shorter than two minutes, but can be asked. This is by unicast."""
        count = len(self.events("renew"))
        if self._kind == "udhcpc":
            self._lab.sandbox.send_signal(self._guest, "client", signal.SIGUSR1)
        return wait_for(lambda: self.events("renew")[count:], f"{self._kind} to renew")[0]

    def close(self):
        self._lab.sandbox.stop(self._guest, "client")


def test_real_clients_get_and_renew_their_leases_also_with_central_dead_and_the_agent_restarted(lab):
    network = new_network(lab, dns=["10.1.0.53", "fd00:1::53"], mtu=1400, lease=round(8 * slowdown()))
    ports = {
        kind: new_port(lab, network, name=f"{kind} $(x) {network['name']}")
        for kind in ("udhcpc", "dhclient", "dhclient -6")
    }
    guests = {kind: plug_in(lab, "e1", port) for kind, port in ports.items()}
    told = {
        kind: [port["ips"][0], "1400", "10.1.0.1", "10.1.0.53", f"{kind}-x-{network['name']}"]
        for kind, port in ports.items()
    } | {"dhclient -6": [ports["dhclient -6"]["ips"][1], "fd00:1::53"]}
    late = plug_in(lab, "e1", late_port := new_port(lab, network))
    with contextlib.ExitStack() as stack:
        clients = {
            kind: stack.enter_context(contextlib.closing(Client(lab, guests[kind], kind))) for kind in ports
        }
        for kind, client in clients.items():
            assert wait_for(lambda one=client: one.events("bound"), f"{kind}'s lease")[0] == told[kind]
            assert client.await_renewal() == told[kind]
        assert pings(lab, guests["udhcpc"], told["dhclient"][0])
        routes = lab.run(guests["dhclient -6"], "ip", "-6", "route")
        assert (
            "fd00:1::/64 dev eth0" in routes
            and "default via fe80::4c:43ff:fe00:100" in routes
            and "mtu 1400" in routes
        )
        with lab.stop("central"):
            with lab.stop("e1", "agent"):
                lab.machines.shell(guests["udhcpc"], "ip neighbour flush dev eth0")
            wait_for(lambda: lab.status("e1")["settled"], "the agent")
            assert {kind: client.await_renewal() for kind, client in clients.items()} == told
            client = stack.enter_context(contextlib.closing(Client(lab, late, "udhcpc")))
            assert wait_for(lambda: client.events("bound"), "a first lease")[0][0] == late_port["ips"][0]


@pytest.mark.parametrize("dhcp", [False, True])
def test_a_server_of_the_networks_own_hears_requests_only_with_dhcp_off(lab, dhcp):
    network = new_network(lab, ["10.1.0.0/24"], dhcp=dhcp)
    server, guest = (plug_in(lab, edge, new_port(lab, network)) for edge in ("e3", "e1"))
    give_addresses(lab, server, ["10.1.0.2"])
    lab.settle()
    with lab.sandbox.inside(server):
        listener = socket.socket(type=socket.SOCK_DGRAM)
    before = counter(lab, "e1", "dhcp_answers")
    with listener, contextlib.closing(client := Client(lab, guest, "udhcpc")):
        listener.bind(("", 67))
        listener.setblocking(False)
        if dhcp:
            wait_for(lambda: client.events("bound"), "a lease")
            assert pings(lab, guest, "10.1.0.2")
            with pytest.raises(BlockingIOError):
                listener.recv(999)
        else:
            wait_for(lambda: listener.recv(999), "a request")
            assert counter(lab, "e1", "dhcp_answers") == before


def test_frames_for_the_router_cost_central_nothing(lab):
    network = new_network(lab, ["10.1.0.0/24"])
    give_addresses(lab, guest := plug_in(lab, "e1", new_port(lab, network)), ["10.1.0.2"])
    lab.settle()
    before = requests(lab)
    wait_for(
        lambda: (
            pings(lab, guest, "10.1.0.1", wait=0.2)
            or "02:4c:43:00:01:00" in lab.run(guest, "ip", "neighbour")
        ),
        "ARP",
    )
    assert not pings(lab, guest, "10.1.0.1", wait=0.2) and requests(lab) == before
