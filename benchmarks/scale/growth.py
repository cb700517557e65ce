"""What central costs with thousands of edges, which are stand-ins, under TLS. Needs root."""

import asyncio
import random
import time

import uvloop

from benchmarks.figures import Figure, cpu_seconds, main, megabytes
from benchmarks.loopback import Loopback, loopback
from benchmarks.standins import FIRST_ADDRESS, TENANT_SIZE, StandIn, connect_all, host, spread_hosts
from lazyctrl.cli.output import progress
from lazyctrl.wire.addresses import dotted
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.tls import pki
from lazyctrl.wire.tls.certificates import CONTROLLER, EDGE

SIZES = ((272, 6_509), (2_713, 65_090))  # the paper's trace, and its largest synthetic one
FLOW_PEERS = 8


def stand_ins_with_certificates(net: Loopback, edges: int, hosts: int) -> list[StandIn]:
    authority = net.folder / "pki"
    pki.init(authority)
    pki.issue(authority, "central", CONTROLLER, [], authority / "central")
    made = []
    for number, its in enumerate(spread_hosts(edges, hosts)):
        pki.issue(authority, f"s{number}", EDGE, [dotted(FIRST_ADDRESS + number)], authority / "edge")
        made.append(StandIn(number, its, authority / "edge"))
    return made


async def hold(net: Loopback, edges: int, hosts: int, seconds: int, repeats: int) -> dict[str, list[float]]:
    """Every edge has new flows to report at each of its turns, and each second one host in 10,000 is new."""
    stand_ins = stand_ins_with_certificates(net, edges, hosts)
    net.central("central", "127.0.0.1", "--pki", net.folder / "pki", "--static-groups")
    proc, chance = net.proc("central"), random.Random(0)
    before = cpu_seconds(proc)
    await connect_all(stand_ins, ["127.0.0.1"])
    await asyncio.sleep(5)  # central audits each new bridge, and saves what it has learned
    found = {"joining": [cpu_seconds(proc) - before], "cores": [], "memory": []}
    peers = {one: {other.address: 10 for other in chance.sample(stand_ins, FLOW_PEERS)} for one in stand_ins}
    numbers = iter(range(hosts, 2 * hosts))
    by_address = {one.address: one for one in stand_ins}
    due = {one: time.monotonic() + chance.random() * one.report_interval for one in stand_ins}
    for _ in range(repeats):
        started, before = time.monotonic(), cpu_seconds(proc)
        for step in range(10 * seconds):
            for one in stand_ins[step % 10 :: 10]:
                designated = by_address[one.designated]
                if due[one] <= time.monotonic():
                    due[one] += one.report_interval
                    designated.pass_on(one, m.State(flows={one.address: peers[one]}))
                if chance.random() < hosts / edges / 10_000:
                    new = host(next(numbers), chance.randrange(hosts // TENANT_SIZE) + 1)
                    designated.pass_on(one, one.add_host(new))
            await asyncio.sleep(max(started + (step + 1) / 10 - time.monotonic(), 0))
        found["cores"].append((cpu_seconds(proc) - before) / (time.monotonic() - started))
        found["memory"].append(megabytes(proc))
    status = await asyncio.to_thread(net.status, "central")
    if status["hosts"] < hosts or not all(edge["up"] for edge in status["edges"]):
        raise SystemExit(f"central does not hold all edges and hosts: {status['failures'][:3]}")
    return found


def measure(args):
    runs = []
    for edges, hosts in ((68, 1627), SIZES[0]) if args.quick else SIZES:
        progress(f"{edges} stand-in edges")
        with loopback() as net:
            runs.append(
                (edges, hosts, uvloop.run(hold(net, edges, hosts, *((2, 3) if args.quick else (5, 5)))))
            )
    (few, _, small), (many, hosts, large) = runs
    size, growth = f"{many:,} stand-in edges and {hosts:,} hosts", many / few
    yield Figure(f"central's load with {size}", "cores", large["cores"], at_most=0.5)
    yield Figure(f"central's memory with {size}", "MB", large["memory"], at_most=500)
    for key, what, unit in (
        ("cores", "load", "cores"),
        ("memory", "memory", "MB"),
        ("joining", "CPU to take them all in", "s"),
    ):
        yield Figure(
            f"its {what}, for {growth:.1f} times the edges",
            unit,
            large[key],
            f"{few} edges",
            small[key],
            at_most=round(growth, 1),
        )


if __name__ == "__main__":
    main(measure, __doc__)
