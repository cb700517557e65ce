"""Builds a lab's machines: namespaces on one underlay, each edge with an Open vSwitch of its own."""

import ipaddress
import json
import os
import shlex
import shutil
from pathlib import Path

from ..wire.layout import AGENT_VARIABLE
from .buffers import widen_packet_sockets
from .sandbox import UNDERLAY, Sandbox
from .spec import REPLAY, UNDERLAY_NETWORK, Feed, Host, Spec
from .waiting import wait_for

_TOOLS = {
    "ip": "iproute2",
    "nsenter": "util-linux",
    "ethtool": "ethtool",
    "ovs-vswitchd": "openvswitch-switch",
    "ovsdb-server": "openvswitch-switch",
}
_SWITCH = ("ovs-vswitchd", "--pidfile", "--overwrite-pidfile", "-vconsole:info", "-vsyslog:off")
COUNTER_LAG = 2  # seconds by which a rule's counters, and so its idle timeout, may be behind in a large lab
# Each switch would start a thread for every core, and wake twice a second to read its datapath's counters.
_THRIFTY = {
    "n-handler-threads": 1,
    "n-revalidator-threads": 1,
    "max-revalidator": 1000 * COUNTER_LAG,
    "stats-update-interval": 60_000,
}
_SYSTEM_PATH = "/usr/local/sbin:/usr/sbin:/sbin"
_NO_IPV6 = "[ ! -d /proc/sys/net/ipv6 ] || echo 1 >/proc/sys/net/ipv6/conf/{}/disable_ipv6"


def _search_path(prefix: str | None) -> str:
    own = [f"{prefix}/sbin", f"{prefix}/bin"] if prefix else []
    return ":".join([*own, os.environ.get("PATH", os.defpath), _SYSTEM_PATH])


def check_tools(spec: Spec) -> None:
    if spec.ovs and not Path(spec.ovs, "sbin/ovs-vswitchd").exists():
        raise ValueError(f"{spec.ovs} has no sbin/ovs-vswitchd: make it with ovs-patches/build")
    path = _search_path(None if spec.stock_edges else spec.ovs)
    if missing := {package for tool, package in _TOOLS.items() if not shutil.which(tool, path=path)}:
        raise OSError(f"a lab needs the packages {' and '.join(sorted(missing))}")
    if spec.etcd and not shutil.which("etcd", path=path):
        raise OSError("a lab with a cluster needs the package etcd-server")
    if spec.datapath == "netdev" and not Path("/dev/net/tun").exists():
        raise OSError("the userspace datapath needs /dev/net/tun")


def _columns(host: Host) -> list[str]:
    if host.binding:
        return [f"external_ids:iface-id={json.dumps(host.binding.port, ensure_ascii=False)}"]
    announcement = [f'external_ids:attached-mac="{host.mac}"'] if host.announced else []
    return [f"external_ids:tenant={host.tenant}", *announcement]


def _addressing(host: Host) -> list[str]:
    """A declared port's host gets what DHCP would give it, with a default route by its router."""
    lines = [f"ip link set eth0 address {host.mac}", *["ip link set eth0 addrgenmode none"] * host.ipv6]
    if not host.binding:
        lines += [f"ip address add {host.ip}/8 dev eth0"]
        return [*lines, *[f"ip address add {host.ip6}/64 dev eth0 nodad"] * host.ipv6, "ip link set eth0 up"]
    lines += [f"ip link set eth0 mtu {host.binding.mtu}"] * bool(host.binding.mtu)
    lines += ["sysctl -q net.ipv6.conf.eth0.accept_ra=0", "ip link set eth0 up"]
    for address in map(ipaddress.ip_interface, host.binding.addresses):
        lines += [f"ip address add {address} dev eth0{' nodad' * (address.version == 6)}"]
        lines += [f"ip route replace default via {address.network[1]}"]
    return lines


class Machines:
    cut_hooks: tuple[str, ...] = ("bridge", "forward")  # the nftables family and hooks that see the underlay

    def __init__(self, sandbox: Sandbox, spec: Spec) -> None:
        self._sandbox = sandbox
        self._spec = spec

    def environment(self, node: str) -> dict[str, str]:
        """Points an edge's tools at its own Open vSwitch and agent."""
        if node not in self._spec.edges:
            return {"PATH": _search_path(None)}
        folder = str(self._sandbox.folder / node)
        return {
            "PATH": _search_path(None if node in self._spec.stock_edges else self._spec.ovs),
            **dict.fromkeys(("OVS_RUNDIR", "OVS_LOGDIR", "OVS_DBDIR", "OVS_SYSCONFDIR"), folder),
            AGENT_VARIABLE: f"{folder}/state",
        }

    def shell(self, node: str, *lines: str) -> str:
        return self._sandbox.run(node, ["sh", "-ec", "\n".join(lines)], self.environment(node))

    def offloads(self, device: str) -> str:
        """The command for a device whose frames may reach a switch. The userspace datapath reads them as the
        kernel left them, so their checksums must be complete. The kernel datapath takes Linux's defaults."""
        return f"ethtool -K {device} tx off >/dev/null" if self._spec.datapath == "netdev" else ":"

    def underlay_device(self, machine: str | None) -> tuple[str, str]:
        """The node and the device at which to see a machine's frames on the underlay, or those of all."""
        return UNDERLAY, self._spec.uplink(machine) if machine else "underlay"

    def build_underlay(self) -> None:
        self.shell(
            UNDERLAY,
            _NO_IPV6.format("default"),
            "ip link add underlay type bridge",
            "ip link set underlay up",
        )

    def add_namespace(self, node: str, ipv6: bool = False) -> None:
        self.shell(self._sandbox.machine_of(node), f"ip netns add {node}", f"ip -n {node} link set lo up")
        if not ipv6:
            self.shell(node, _NO_IPV6.format("default"))

    def add_machine(self, node: str) -> None:
        spec, uplink = self._spec, self._spec.uplink(node)
        (self._sandbox.folder / node).mkdir()
        self.add_namespace(node, ipv6=True)
        self.shell(
            UNDERLAY,
            f"ip link add {uplink} mtu {spec.mtu} type veth peer name eth0 mtu {spec.mtu} netns {node}",
            self.offloads(uplink),
            f"ip link set {uplink} master underlay up",
        )
        self.shell(node, self.offloads("eth0"), "ip link set eth0 up")
        if node in spec.edges:
            self._add_switch(node)
            if node in spec.managed:
                self._add_management_port(node)
        if node not in spec.edges or spec.datapath == "system":
            self.shell(node, f"ip link set eth0 address {spec.mac(node)}", self._address_line(node, "eth0"))
        for address in spec.spare_addresses(node):
            self.shell(node, f"ip address add {address}/32 dev eth0")

    def spare_arp(self, node: str) -> None:
        """For a large lab. Each broadcast would cross every switch in it, and the kernel keeps only 1,024
        learned neighbours for all namespaces together. So the underlay answers for the edges, and each
        machine knows them from the start, and sends no IPv6 multicast there."""
        spec = self._spec
        known = (f"neighbour replace {spec.address(edge)} lladdr {spec.mac(edge)}" for edge in spec.edges)
        bridged = node in spec.edges and spec.datapath == "netdev"
        device = "underlay" if node == UNDERLAY else "br-phy" if bridged else "eth0"
        lines = [f"{entry} dev {device}" for entry in known]
        if node != UNDERLAY:
            self.shell(node, *(_NO_IPV6.format(one) for one in {"eth0", device}))
        else:
            lines += [
                f"link set {spec.uplink(edge)} type bridge_slave proxy_arp_wifi on" for edge in spec.edges
            ]
            ports = (
                f"fdb replace {spec.mac(edge)} dev {spec.uplink(edge)} master static" for edge in spec.edges
            )
            self._sandbox.run(node, ["bridge", "-batch", "-"], self.environment(node), "\n".join(ports))
        self._sandbox.run(node, ["ip", "-batch", "-"], self.environment(node), "\n".join(lines))

    def start_database(self, edge: str) -> None:
        argv = [
            "ovsdb-server",
            "--remote=punix:db.sock",
            "--pidfile",
            "--overwrite-pidfile",
            "-vconsole:info",
        ]
        self._sandbox.start(edge, "ovsdb-server", [*argv, "-vsyslog:off"], self.environment(edge))

        def answers() -> bool:
            self._sandbox.check_running(edge, "ovsdb-server")
            return self.shell(edge, "ovs-vsctl --no-wait init") == ""

        wait_for(answers, f"ovsdb-server on {edge}")

    def start_switch(self, edge: str) -> None:
        self._sandbox.start(edge, _SWITCH[0], _SWITCH, self.environment(edge))

    def restart_command(self, edge: str) -> list[object]:
        """Does on the edge what `systemctl restart ovs-vswitchd` does on a real host."""
        record = self._sandbox.pid_file(edge, _SWITCH[0])
        script = (
            'ovs-appctl exit; while [ -e "/proc/$(cat "$0")" ]; do sleep 0.01; done; log=$1; shift\n'
            '"$@" >>"$log" 2>&1 </dev/null & printf %s $! >"$0"'
        )
        return ["sh", "-ec", script, record, self._sandbox.log(edge, _SWITCH[0]), *_SWITCH]

    def add_port(self, edge: str, port: str, node: str, device: str, *columns: str) -> None:
        """Joins a device in `node` to the edge's bridge. `columns` are settings of the OVSDB interface."""
        mtu = self._spec.tenant_mtu
        self.shell(
            edge, f"ip link add {port} mtu {mtu} up type veth peer name {device} mtu {mtu} netns {node}"
        )
        self.shell(node, self.offloads(device))
        self.plug(edge, port, *columns)

    def plug(self, edge: str, port: str, *columns: str) -> None:
        settings = ["--", "set", "Interface", port, *columns] if columns else []
        self.shell(edge, shlex.join(["ovs-vsctl", "--timeout=60", "add-port", "br-int", port, *settings]))

    def add_host(self, host: Host) -> None:
        self.add_namespace(host.name, host.ipv6)
        self.add_port(host.edge, host.name, host.name, "eth0", *_columns(host))
        self.shell(host.name, *_addressing(host))

    def add_feed(self, feed: Feed) -> None:
        self.add_port(feed.edge, feed.device, REPLAY, feed.device, f"external_ids:tenant={feed.tenant}")
        self.shell(REPLAY, f"ip link set {feed.device} up")
        if self._spec.datapath == "netdev":  # it stands for all of a tenant's ports, each with a buffer
            widen_packet_sockets(self._sandbox.folder / feed.edge / "br-phy.mgmt")

    def move_host(self, old: Host, new: Host) -> bool:
        """Returns whether it has made the host anew."""
        self.shell(
            old.edge,
            f"ovs-vsctl --timeout=60 del-port {old.name}",
            f"ip link set {old.name} netns {new.edge}",
        )
        self.shell(new.edge, f"ip link set {new.name} up")
        self.plug(new.edge, new.name, *_columns(new))
        return False

    def remove_host(self, host: Host) -> None:
        self.shell(
            host.edge, f"ovs-vsctl --timeout=60 --if-exists del-port {host.name}", f"ip link del {host.name}"
        )
        self.shell(self._sandbox.machine_of(host.edge), f"ip netns del {host.name}")

    def _address_line(self, node: str, device: str) -> str:
        return f"ip address add {self._spec.address(node)}/{UNDERLAY_NETWORK.prefixlen} dev {device}"

    def _add_management_port(self, edge: str) -> None:
        """Takes the control link out of the userspace datapath, which would carry each message again."""
        spec, own = self._spec, self._spec.management_address(edge)
        self.shell(
            UNDERLAY,
            f"ip link add m{spec.uplink(edge)} master underlay up type veth peer name mgmt netns {edge}",
        )
        self.shell(
            edge,
            "sysctl -q net.ipv4.conf.all.arp_ignore=1 net.ipv4.conf.all.arp_announce=2",
            f"ip address add {own}/32 dev mgmt",
            "ip link set mgmt up",
            *(f"ip route add {spec.address(name)} dev mgmt src {own}" for name in spec.controllers),
        )

    def _add_switch(self, edge: str) -> None:
        spec = self._spec
        self.shell(edge, "ovsdb-tool create")
        self.start_database(edge)
        if spec.is_large:
            settings = " ".join(f"other_config:{key}={value}" for key, value in _THRIFTY.items())
            self.shell(edge, f"ovs-vsctl --no-wait set Open_vSwitch . {settings}")
        self.start_switch(edge)
        bridge = f"-- add-br br-int -- set Bridge br-int datapath_type={spec.datapath} fail_mode=secure"
        if spec.datapath == "system":
            self.shell(edge, f"ovs-vsctl --timeout=60 {bridge}")
            return
        # The userspace datapath takes tunnel packets only from a bridge that has the tunnel address.
        self.shell(
            edge,
            "ip link set eth0 arp off",
            f"ovs-vsctl --timeout=60 {bridge} -- add-br br-phy -- add-port br-phy eth0"
            f" -- set Bridge br-phy datapath_type=netdev other_config:hwaddr={spec.mac(edge)}",
            self._address_line(edge, "br-phy"),
            "ip link set br-phy up",
        )
        widen_packet_sockets(self._sandbox.folder / edge / "br-phy.mgmt")
