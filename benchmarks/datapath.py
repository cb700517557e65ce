"""First-packet latency, throughput and memory on real bridges, beside static rules. Needs root.

The static pair are two more edges of the same lab whose agents are gone, and whose bridges hold just two
rules: into the tunnel, and out of it. Two further pairs have the native G-FIB with many filters. Their
agents are stopped too, and the senders are given the rules that an agent makes for so many peers. Samples of
all kinds are taken in turn.
"""

import asyncio
import json
import socket
import struct
import time

from benchmarks.figures import PATCHED, Figure, cpu_seconds, main, megabytes
from lazyctrl.bloom import BloomFilter, GroupFib, ip_key, mac_key
from lazyctrl.cli.output import progress
from lazyctrl.edge.forwarding.gfib_rules import filter_rules
from lazyctrl.edge.ovs.lanes import Subscriber
from lazyctrl.edge.pipeline.reconciler import Reconciler
from lazyctrl.lab.network import Lab
from lazyctrl.lab.spec import AGENT, Host, Spec
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.addresses import address_of
from lazyctrl.wire.layout import Table, destination, to_peer
from lazyctrl.wire.openflow import actions
from lazyctrl.wire.openflow import messages as openflow

GROUPS = [["native1", "native2"], ["agent1", "agent2"], ["static1", "static2"]]
CROWDS = {45: ["some1", "some2"], 271: ["many1", "many2"]}  # by the number of filters
PATHS = {
    "static": ("static1", "static2"),
    "native": ("native1", "native2"),
    "agent": ("agent1", "agent2"),
    "native, across": ("native1", "agent2"),
    "agent, across": ("agent1", "native2"),
    "native, in band": ("native2", "agent2"),
    **{count: tuple(pair) for count, pair in CROWDS.items()},
}
PEERS, HOSTS_PER_PEER = 45, 24
_OFCTL = ("ovs-ofctl", "-O", "OpenFlow13")
_TYPE, _TIMESTAMP = 0x88B6, 35


def build() -> Lab:
    groups = [*GROUPS, *CROWDS.values()]
    tenants = {edge: max(place, 1) for place, group in enumerate(groups) for edge in group}
    edges = list(tenants)
    hosts = [Host(f"h-{edge}", edge, number, tenants[edge]) for number, edge in enumerate(edges, 1)]
    flags = ["--static-groups", "--no-guests"]  # so that a first packet across groups goes through central
    limits = ["--port-addresses", "4096"]
    return Lab.up(
        Spec(
            edges,
            groups,
            hosts=hosts,
            central_flags=flags,
            edge_flags=limits,
            ovs=str(PATCHED),
            managed=["native1", "agent1"],
        )
    )


def make_static(lab: Lab) -> None:
    for edge, other in (GROUPS[2], GROUPS[2][::-1]):
        lab.sandbox.stop(edge, AGENT)
        lab.run(edge, "ovs-vsctl", "del-controller", "br-int")
        tunnel = f"set_field:{lab.spec.address(edge)}->tun_src,set_field:{lab.spec.address(other)}->tun_dst"
        port = f"h-{edge}"
        flows = f"in_port={port},actions={tunnel},output:br-int-vxlan\n"
        flows += f"in_port=br-int-vxlan,actions=output:{port}\n"
        lab.run(edge, *_OFCTL, "replace-flows", "br-int", "-", feed=flows)


def filter_of(tenant: int, macs: list[bytes]) -> BloomFilter:
    return BloomFilter.of([key for mac in macs for key in (mac_key(tenant, mac), ip_key(tenant, mac[2:]))])


def macs_of(peer: int) -> list[bytes]:
    return [b"\x02\x07" + (peer * HOSTS_PER_PEER + n).to_bytes(4) for n in range(HOSTS_PER_PEER)]


def gfib_flow_mods(gfib: GroupFib[int], tenants: list[int]) -> list[bytes]:
    reconciler = Reconciler(())
    reconciler.want(filter_rules(gfib, tenants))
    return reconciler.changes()


def install(lab: Lab, edge: str, flow_mods: list[bytes]) -> None:
    async def send() -> None:
        connection = Subscriber()
        await connection.connect(lab.sandbox.folder / edge / "br-int.mgmt")
        connection.send(b"".join(openflow.bundle(flow_mods)))
        await connection.barrier()
        connection.close()

    asyncio.run(send())


def crowd(lab: Lab, count: int, macs: list[bytes]) -> None:
    """The sender gets so many filters, of which one is its real peer's."""
    source, target = CROWDS[count]
    tenant = next(host.tenant for host in lab.spec.hosts if host.edge == source)
    real = address_of(lab.spec.address(target))
    filters = {real + 1000 + n: filter_of(tenant, macs_of(n)) for n in range(count - 1)}
    for edge in (source, target):
        lab.sandbox.stop(edge, AGENT)
    install(lab, source, gfib_flow_mods(GroupFib({real: filter_of(tenant, macs), **filters}), [tenant]))


def tap(lab: Lab, edge: str) -> socket.socket:
    with lab.sandbox.inside(f"h-{edge}"):
        made = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    made.bind(("eth0", _TYPE))
    made.setsockopt(socket.SOL_SOCKET, _TIMESTAMP, 1)
    made.settimeout(5)
    return made


def first_packets(lab: Lab, count: int) -> dict[str, list[float]]:
    """Milliseconds, one way, to a host that the sender has never addressed, with no datapath flow cached."""
    taps = {edge: tap(lab, edge) for edge in lab.spec.edges}
    macs = {
        name: [bytes((2, 1, place, 0)) + n.to_bytes(2) for n in range(count)]
        for place, name in enumerate(PATHS)
    }
    own = {host.edge: bytes.fromhex(host.mac.replace(":", "")) for host in lab.spec.hosts}
    for name, (_, target) in PATHS.items():
        for mac in macs[name]:
            taps[target].send(own[target] + mac + b"\x88\xb7" + bytes(46))
            time.sleep(0.002)
    wait_for(lambda: lab.status()["hosts"] == len(own) + count * len(PATHS), "the hosts to be learned")
    lab.settle()
    make_static(lab)
    for size in CROWDS:
        crowd(lab, size, macs[size])
    times: dict[str, list[float]] = {name: [] for name in PATHS}
    for turn in range(count):
        for name, (source, target) in PATHS.items():
            for edge in (source, target):
                lab.run(edge, "ovs-appctl", "revalidator/purge")
            time.sleep(0.02)
            frame = macs[name][turn] + own[source] + _TYPE.to_bytes(2) + bytes(46)
            sent = time.time_ns()
            taps[source].send(frame)
            time.sleep(0.005)  # rather than compete with the switches for a core
            data, extra, _, _ = taps[target].recvmsg(100, 100)
            seconds, nanoseconds = struct.unpack("qq", extra[0][2])
            assert data == frame
            times[name].append((seconds * 10**9 + nanoseconds - sent) / 1e6)
    return times


def throughput(lab: Lab, seconds: int, repeats: int) -> dict[str, list[float]]:
    hosts = {host.edge: host for host in lab.spec.hosts}
    for edge in ("static2", "native2", "agent2"):
        lab.sandbox.run(f"h-{edge}", ["iperf3", "--server", "--daemon"])
    rates: dict[str, list[float]] = {name: [] for name in PATHS}
    for _ in range(repeats):
        for name in ("static", "native", "agent", "native, across"):
            source, target = PATHS[name]
            client = ["iperf3", "--client", hosts[target].ip, "--time", seconds, "--json"]
            report = wait_for(
                lambda c=client, s=source: json.loads(lab.run(f"h-{s}", *c))["end"].get("sum_received"),
                "iperf3",
            )
            rates[name].append(report["bits_per_second"] / 1e6)
    return rates


def table_memory(lab: Lab, copies: int) -> tuple[float, float]:
    """Kilobytes of ovs-vswitchd for one G-FIB, as filters and as exact rules: the mean over many of each."""
    peers = range(1, copies * PEERS + 1)
    tenant_of = {peer: [1 + (peer - 1) // PEERS] for peer in peers}
    gfib = GroupFib({peer: filter_of(1, macs_of(peer)) for peer in peers}, tenant_of)
    filters = gfib_flow_mods(gfib, list(range(1, copies + 1)))
    exact = [
        openflow.flow_mod(
            openflow.Command.ADD, Table.CACHE, destination(1, mac), actions.apply(to_peer(peer))
        )
        for peer in peers
        for mac in macs_of(peer)
    ]
    costs = []
    for edge, flows in zip(GROUPS[2], (filters, exact), strict=True):
        proc = lab.sandbox.proc(edge, "ovs-vswitchd")
        before = megabytes(proc, "RssAnon")
        install(lab, edge, flows)
        costs.append((megabytes(proc, "RssAnon") - before) * 1024 / copies)
    return costs[0], costs[1]


def idle_agents(lab: Lab, seconds: float) -> tuple[list[float], list[float]]:
    procs = [lab.sandbox.proc(edge, AGENT) for edge in lab.spec.edges]
    before = list(map(cpu_seconds, procs))
    time.sleep(seconds)
    return [
        100 * (cpu_seconds(proc) - used) / seconds for proc, used in zip(procs, before, strict=True)
    ], list(map(megabytes, procs))


def measure(args):
    with build() as lab:
        lab.spec.gfib = "agent"  # on the same build of the switch as the others
        for edge in GROUPS[1]:
            lab.sandbox.stop(edge, AGENT)
            lab.start(edge, AGENT)
        lab.settle()
        progress("idle agents")
        percent, memory = idle_agents(lab, 3 if args.quick else 10)
        progress("first packets")
        times = first_packets(lab, 20 if args.quick else 150)
        progress("throughput")
        rates = throughput(lab, *((1, 1) if args.quick else (1, 21)))
        progress("memory")
        filters, exact = table_memory(lab, 40 if args.quick else 100)
    for kind, bound in (("native", 1.1), ("agent", 1.6)):
        yield Figure(
            f"first packet inside a group, {kind} G-FIB",
            "ms",
            times[kind],
            "static rules",
            times["static"],
            at_most=bound,
        )
        yield Figure(
            f"first packet across groups, {kind} G-FIB",
            "ms",
            times[f"{kind}, across"],
            "inside",
            times[kind],
            at_most=2,
        )
    for count in CROWDS:
        name = f"first packet inside a group, native G-FIB with {count} filters"
        yield Figure(name, "ms", times[count], "static rules", times["static"], at_most=1.1)
    name = "across groups, native, with the control link through the userspace datapath"
    yield Figure(name, "ms", times["native, in band"], "inside", times["native"], at_most=2)
    for name in ("native", "agent", "native, across"):
        yield Figure(
            f"one TCP stream ({name})", "Mbit/s", rates[name], "static rules", rates["static"], at_least=0.9
        )
    yield Figure(
        f"switch memory for {PEERS} peers of {HOSTS_PER_PEER} hosts",
        "KB",
        [filters],
        "exact rules",
        [exact],
        at_most=0.1,
    )
    yield Figure("an idle agent, under TLS", "% of a core", percent, at_most=1)
    yield Figure("an idle agent, under TLS", "MB", memory, at_most=60)


if __name__ == "__main__":
    main(measure, __doc__)
