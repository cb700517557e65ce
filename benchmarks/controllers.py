"""Packet-ins answered in a second by central, an os-ken application and ovs-testcontroller. Needs root.

Sixteen stand-in switches ask for random hosts, and every answer is checked. A controller has one core, and
the generator another. Unless a row says otherwise, the links are plain TCP and each switch has 256 requests
open.
"""

import asyncio
import functools
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import uvloop

from benchmarks.figures import Figure, cpu_seconds, main
from benchmarks.loopback import Loopback, loopback
from benchmarks.standins import (
    FIRST_ADDRESS,
    StandIn,
    StandInBridge,
    certified_crowd,
    connect_all,
    spread_hosts,
)
from lazyctrl.cli.output import progress
from lazyctrl.lab.waiting import wait_for
from lazyctrl.sim.bridge import packet_in
from lazyctrl.wire.http.client import fetch
from lazyctrl.wire.layout import OPENFLOW_PORT, REASON, TENANT, Reason
from lazyctrl.wire.openflow import fields
from lazyctrl.wire.streams import Pipe, dial

HOSTS, SWITCHES, TENANT_SIZE = 65_000, 16, 50
LEARNED = 1000  # ovs-testcontroller's table for a switch holds 8,192 at most
WINDOW = 256
CORES = sorted(os.sched_getaffinity(0))
_ASKER = bytes.fromhex("02ff00000001")
_DATAGRAM = bytes.fromhex("0800 4500002e 00000000 40110000 0a000001 0a000002 0400 0009 001a 0000")


def frame(target: bytes, number: int, source: bytes = _ASKER) -> bytes:
    return (target + source + _DATAGRAM).ljust(56, b"\0") + number.to_bytes(4)


def overlay_records() -> list[bytes]:
    """Half of the edges ask, and only for hosts of the other half, so each answer is a tunnel rule."""
    edges = 2 * SWITCHES
    hosts = {
        int.from_bytes(one.mac[2:]): one for its in spread_hosts(edges, HOSTS, TENANT_SIZE) for one in its
    }
    records = []
    for number in range(HOSTS):
        asked = number if number % edges >= SWITCHES else min(number + SWITCHES, edges * (HOSTS // edges) - 1)
        match = (
            fields.IN_PORT(1 + hosts[asked].tenant % 24) + TENANT(hosts[asked].tenant) + REASON(Reason.ROUTE)
        )
        records.append(
            packet_in(match, frame(hosts[asked].mac, asked)) + (FIRST_ADDRESS + asked % edges).to_bytes(4)
        )
    return records


def _learned(number: int) -> tuple[bytes, int]:
    return b"\x02\x00" + number.to_bytes(4), 1000 + number % 48


def learning_records() -> list[bytes]:
    return [
        packet_in(fields.IN_PORT(1), frame(mac, n)) + port.to_bytes(4)
        for n in range(LEARNED)
        for mac, port in [_learned(n)]
    ]


class Generator:
    def __init__(self, folder: Path, seconds: float, repeats: int) -> None:
        self._program, self._records = folder / "loadgen", folder / "records"
        self._seconds, self._repeats = seconds, repeats
        self.window = WINDOW
        self.busy: dict[str, list[float]] = {}  # cores that the last runs took, of each side
        subprocess.run(
            ["cc", "-O2", "-Wall", "-o", self._program, Path(__file__).with_name("loadgen.c")], check=True
        )

    def command(self, records: list[bytes], seconds: float, numbers: list[int], core: int) -> list[str]:
        self._records.write_bytes(b"".join(records))
        words = (
            "taskset",
            "-c",
            core,
            self._program,
            self._records,
            len(records[0]) - 4,
            seconds,
            self.window,
            *numbers,
        )
        return list(map(str, words))

    async def rates(
        self, records: list[bytes], numbers: list[int], procs: Sequence[Path] = ()
    ) -> list[float]:
        command, rates = self.command(records, self._seconds, numbers, CORES[-1]), []
        self.busy = {"generator": [], "controller": []}
        for _ in range(1 + self._repeats):
            run = functools.partial(
                subprocess.run, command, pass_fds=numbers, stdout=subprocess.PIPE, check=True
            )
            before = sum(map(cpu_seconds, procs))
            outs, mods, wrong, seconds, cpu = map(float, (await asyncio.to_thread(run)).stdout.split())
            if wrong or not outs or abs(outs - mods) > len(numbers) * WINDOW:
                raise SystemExit(
                    f"{wrong:.0f} wrong answers, with {outs:.0f} packet-outs and {mods:.0f} flow-mods"
                )
            rates.append(min(outs, mods) / seconds)
            self.busy["generator"].append(cpu / seconds)
            self.busy["controller"].append((sum(map(cpu_seconds, procs)) - before) / seconds)
        return rates[1:]  # the first run warms caches

    async def on(self, records: list[bytes], bridges: list[StandInBridge], procs: list[Path]) -> list[float]:
        """Under TLS this process joins each connection to a plain one, which the generator can use."""
        ends = []
        for bridge in bridges:
            if bridge.transport.get_extra_info("ssl_object") is None:
                bridge.transport.pause_reading()
                ends.append(bridge.transport.get_extra_info("socket"))
                continue
            near, far = socket.socketpair()
            _, plain = await asyncio.get_running_loop().create_unix_connection(Pipe, sock=near)
            bridge.transport.set_protocol(secured := Pipe())
            secured.connection_made(bridge.transport)
            secured.join(plain)
            ends.append(far)
        return await self.rates(records, [end.fileno() for end in ends], procs)

    async def ceiling(self, records: list[bytes]) -> list[float]:
        with socket.create_server(("127.0.0.1", 0)) as server:
            pairs = [
                (socket.create_connection(server.getsockname()), server.accept()[0]) for _ in range(SWITCHES)
            ]
        for end in (end for pair in pairs for end in pair):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        ours, theirs = ([pair[side].fileno() for pair in pairs] for side in (0, 1))
        self._records = self._records.with_name("blind")
        with subprocess.Popen(self.command(records, 0, theirs, CORES[0]), pass_fds=theirs) as blind:
            self._records = self._records.with_name("records")
            try:
                return await self.rates(records, ours)
            finally:
                blind.kill()


async def central(
    net: Loopback, generator: Generator, count: int = 1, rules: str = "host", tls: bool = False
) -> list[float]:
    addresses = [f"127.0.0.{number}" for number in range(1, count + 1)]
    hosts = spread_hosts(2 * SWITCHES, HOSTS, TENANT_SIZE)
    stand_ins = (
        list(certified_crowd(net, hosts).values()) if tls else [StandIn(*one) for one in enumerate(hosts)]
    )
    flags = ["--pki", net.folder / "pki" / "central"] if tls else ["--insecure"]
    flags += ["--static-groups", "--misses", 1000, "--group-size", SWITCHES // 2, "--rules", rules]
    if count > 1:
        net.start(
            "etcd",
            [
                "etcd",
                "--data-dir",
                net.folder / "etcd",
                "--listen-client-urls",
                "http://127.0.0.1:2379",
                "--advertise-client-urls",
                "http://127.0.0.1:2379",
            ],
        )
        flags += ["--store", "etcd://127.0.0.1", "--capacity", 1e9, "--move", "edge"]
    for place, address in enumerate(addresses):
        net.central(address, address, *flags, core=CORES[place % len(CORES)])
    wait_for(lambda: count == 1 or net.status(addresses[0])["leader"], "a leader")
    await connect_all(stand_ins, addresses)
    askers = {stand_in: addresses[place % count] for place, stand_in in enumerate(stand_ins[:SWITCHES])}

    def arranged() -> bool:
        edges = {edge["name"]: edge for edge in net.status(addresses[0])["edges"]}
        wrong = {
            one.identity.name: at for one, at in askers.items() if edges[one.identity.name]["master"] != at
        }
        for name, address in wrong.items() if count > 1 else ():
            fetch(
                f"unix:{net.folder / address}",
                "/migrate",
                {"edge": name, "controller": address, "alone": True},
            )
        return not wrong and all(edge["up"] for edge in edges.values())

    await asyncio.to_thread(wait_for, arranged, "the stand-ins to have their masters", 30, 0.5)
    return await generator.on(
        overlay_records(),
        [one.bridges[address] for one, address in askers.items()],
        list(map(net.proc, addresses)),
    )


async def peer(net: Loopback, generator: Generator, argv: list[object], learning: bool) -> list[float]:
    net.start("peer", argv, CORES[0])
    wait_for(
        lambda: socket.create_connection(("127.0.0.1", OPENFLOW_PORT)).close() or True, "the controller", 60
    )
    bridges = [
        await dial(functools.partial(StandInBridge, n + 1), "127.0.0.1", OPENFLOW_PORT)
        for n in range(SWITCHES)
    ]
    for bridge in bridges:
        await bridge.greeted.wait()
    await asyncio.sleep(1)  # for the rest of its handshake
    for bridge in bridges if learning else ():
        for mac, port in map(_learned, range(LEARNED)):
            bridge.transport.write(packet_in(fields.IN_PORT(port), frame(b"\xff" * 6, 0, mac)))
    await asyncio.sleep(3 * learning)
    return await generator.on(
        learning_records() if learning else overlay_records(), bridges, [net.proc("peer")]
    )


def measure(args):
    with tempfile.TemporaryDirectory() as folder:
        generator = Generator(Path(folder), *((1, 3) if args.quick else (2, 5)))
        testcontroller = [
            "ovs-testcontroller",
            "-O",
            "OpenFlow13",
            "--unixctl=none",
            f"ptcp:{OPENFLOW_PORT}:127.0.0.1",
        ]
        runs = {
            "one": lambda net: central(net, generator, 1),
            "flow rules": lambda net: central(net, generator, rules="flow"),
            "TLS": lambda net: central(net, generator, tls=True),
            "TLS and flow rules": lambda net: central(net, generator, rules="flow", tls=True),
            "one request open": lambda net: central(net, generator),
            "ovs-testcontroller, one request open": lambda net: peer(net, generator, testcontroller, True),
            "os-ken": lambda net: peer(
                net, generator, [sys.executable, "-m", "benchmarks.osken_controller", "127.0.0.1"], False
            ),
            "ovs-testcontroller": lambda net: peer(net, generator, testcontroller, True),
            "two": lambda net: central(net, generator, 2),
            "ceiling": lambda net: generator.ceiling(overlay_records()),
        }
        rates, busy = {}, {}
        for name, run in runs.items():
            progress(name)
            generator.window = 1 if "one request" in name else WINDOW
            with loopback() as net:
                rates[name], busy[name] = uvloop.run(run(net)), generator.busy
    what, unit = f"packet-ins answered, with {HOSTS:,} hosts (stand-in edges)", "a second"
    yield Figure(what, unit, rates["one"], "os-ken", rates["os-ken"], at_least=25)
    yield Figure(what, unit, rates["one"], "ovs-testcontroller", rates["ovs-testcontroller"], at_least=2)
    for name, least in (
        ("flow rules", 2),
        ("TLS", None),
        ("TLS and flow rules", None),
        ("one request open", None),
    ):
        theirs = rates.get(f"ovs-testcontroller, {name}", rates["ovs-testcontroller"])
        yield Figure(f"the same with {name}", unit, rates[name], "ovs-testcontroller", theirs, at_least=least)
    yield Figure(
        f"two controllers, sharing {len(CORES)} cores with the generator",
        unit,
        rates["two"],
        "one",
        rates["one"],
    )
    yield Figure(
        "one controller, beside the generator's ceiling",
        unit,
        rates["one"],
        "no work",
        rates["ceiling"],
        at_most=0.5,
    )
    yield Figure(
        "the generator's own load, against one controller", "cores", busy["one"]["generator"], at_most=0.9
    )
    for name in ("one", "TLS", "os-ken", "ovs-testcontroller", "two"):
        load = busy[name]["controller"], "the generator", busy[name]["generator"]
        yield Figure(f"the load meanwhile ({name})", "cores", *load)


if __name__ == "__main__":
    main(measure, __doc__)
