"""How many new flows a second a replay sends through four real switches, and how many arrive.

The peer is the usual way to replay with scapy: build each packet, then send it. Needs root.
"""

import socket
import time
from dataclasses import replace

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from benchmarks.figures import PATCHED, Figure, main
from lazyctrl.cli.labs.demo import HOSTS_PER_SWITCH, local_traffic
from lazyctrl.cli.output import progress
from lazyctrl.grouping import group
from lazyctrl.lab.network import Lab
from lazyctrl.lab.replay.player import NODE, Replay
from lazyctrl.lab.replay.script import Script, make_script
from lazyctrl.lab.spec import Spec
from lazyctrl.sim.control.traffic import host_ip, host_mac
from lazyctrl.traffic import draw_flows
from lazyctrl.wire.addresses import ip_text

EDGES = 4
CASES = [
    ("lazy", "host", "stock"),
    ("normal", "flow", "stock"),
    ("lazy", "flow", "stock"),
    ("lazy", "flow", "patched"),
]
PEER_FLOWS = 3000


def scapy_rate(lab: Lab, script: Script) -> float:
    with lab.sandbox.inside(NODE):
        sender = socket.socket(socket.AF_PACKET, socket.SOCK_RAW)
    flows = list(zip(script.src[:PEER_FLOWS].tolist(), script.dst.tolist(), strict=False))
    with sender:
        began = time.perf_counter()
        for number, (src, dst) in enumerate(flows):
            packet = (
                Ether(src=host_mac(src).hex(":"), dst=host_mac(dst).hex(":"))
                / IP(src=ip_text(host_ip(src)), dst=ip_text(host_ip(dst)))
                / UDP(sport=1024 + number, dport=9)
            )
            sender.sendto(bytes(packet), (f"r{script.port_of[src]}", 0))
        return len(flows) / (time.perf_counter() - began)


def measure(args):
    count, repeats = (10_000, 1) if args.quick else (30_000, 3)
    matrix = local_traffic(EDGES, EDGES // 2, seed=0)
    drawn = draw_flows(matrix, count, duration=1e-3, hosts_per_switch=HOSTS_PER_SWITCH)
    script = make_script(*drawn, EDGES, count)
    fastest = Replay(script, group(matrix, EDGES // 2).groups, rate=1e7)
    missing = 0
    for mode, rules, switch in CASES:
        progress(case := f"{mode} mode, {rules} rules, {switch} switch")
        base = Spec(["e1"], ovs=str(PATCHED) if switch == "patched" else None)
        replay, ours, theirs = replace(fastest, rules=rules, base=base), [], []
        for _ in range(repeats):
            with Lab.up(replay.spec(mode)) as lab:
                replay.prepare(lab)
                counts = replay.play(lab)
                ours.append(counts["flows_per_second"])
                theirs.append(scapy_rate(lab, script))
                missing += count - counts["delivered"]
        yield Figure(case, "flows a second", ours, "scapy, packet by packet", theirs)
        yield Figure("the same", "flows a second", ours, at_least=5000)
    yield Figure("not delivered", f"of {len(CASES) * repeats * count:,}", [missing], at_most=0)


if __name__ == "__main__":
    main(measure, __doc__)
