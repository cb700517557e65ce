"""How central's cost grows with the edges."""

import asyncio
import random
import time

import uvloop

from benchmarks.figures import Figure, cpu_seconds, megabytes
from benchmarks.loopback import Loopback, loopback
from benchmarks.standins import TENANT_SIZE, certified_crowd, connect_all, host, spread_hosts
from lazyctrl.cli.output import progress

SIZES = ((272, 6_509), (2_713, 65_090))  # the paper's trace, and its largest synthetic one
FLOW_PEERS = 8
SETTLING = 10  # seconds, in which central audits each new bridge, ends its roll call and saves


async def hold(net: Loopback, edges: int, hosts: int, seconds: int, repeats: int) -> dict[str, list[float]]:
    """First idle. Then all edges always have flows to report, and each second one host in 10,000 is new."""
    crowd = certified_crowd(net, spread_hosts(edges, hosts))
    stand_ins = list(crowd.values())
    net.central("central", "127.0.0.1", "--pki", net.folder / "pki", "--static-groups")
    proc, chance = net.proc("central"), random.Random(0)
    before = cpu_seconds(proc)
    await connect_all(stand_ins, ["127.0.0.1"])
    await asyncio.sleep(SETTLING)
    found = {"joining": [cpu_seconds(proc) - before], "idle": [], "cores": [], "memory": []}
    ticking = asyncio.create_task(crowd.keep_time())
    peers = {one: {other.address: 1 for other in chance.sample(stand_ins, FLOW_PEERS)} for one in stand_ins}
    numbers = iter(range(hosts, 2 * hosts))
    for key in ["idle"] * repeats + ["cores"] * repeats:
        started, before = time.monotonic(), cpu_seconds(proc)
        for step in range(10 * seconds):
            for one in stand_ins[step % 10 :: 10] if key == "cores" else ():
                one.flows.update(peers[one])
                if chance.random() < hosts / edges / 10_000:
                    one.change_host(host(next(numbers), chance.randrange(hosts // TENANT_SIZE) + 1))
            await asyncio.sleep(max(started + (step + 1) / 10 - time.monotonic(), 0))
        found[key].append((cpu_seconds(proc) - before) / (time.monotonic() - started))
        found["memory"].append(megabytes(proc))
    ticking.cancel()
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
                (edges, hosts, uvloop.run(hold(net, edges, hosts, *((5, 1) if args.quick else (15, 3)))))
            )
    (few, _, small), (many, hosts, large) = runs
    size, growth = f"{many:,} stand-in edges and {hosts:,} hosts", many / few
    yield Figure(f"central's load with {size}", "cores", large["cores"], at_most=0.5)
    yield Figure(f"central's memory with {size}", "MB", large["memory"], at_most=500)
    for key, what, unit in (
        ("idle", "load when idle", "cores"),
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
