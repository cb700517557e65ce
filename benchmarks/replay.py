"""How many new flows a second a replay sends through four real switches, and how many arrive.

The peer is the usual way to replay with scapy: build each packet, then send it. Needs root.
"""

import argparse
import json
import socket
import statistics
import time
from dataclasses import replace
from pathlib import Path

from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from lazyctrl.cli.demo import HOSTS_PER_SWITCH, local_traffic
from lazyctrl.cli.lab import add_switch_arguments
from lazyctrl.cli.output import print_table, progress
from lazyctrl.cli.replay import base_spec
from lazyctrl.grouping import group
from lazyctrl.lab.network import Lab
from lazyctrl.lab.replay import NODE, Replay
from lazyctrl.lab.replay_script import Script, make_script
from lazyctrl.sim.control_traffic import host_ip, host_mac
from lazyctrl.traffic import draw_flows
from lazyctrl.wire.addresses import ip_text

EDGES = 4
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


def spread(values: list[float]) -> str:
    return f"{statistics.median(values):,.0f} ({min(values):,.0f} to {max(values):,.0f})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one short run of each")
    parser.add_argument("--json", type=Path, metavar="FILE")
    add_switch_arguments(parser)
    args = parser.parse_args()
    count, repeats = (10_000, 1) if args.quick else (30_000, 3)
    matrix = local_traffic(EDGES, EDGES // 2, seed=0)
    drawn = draw_flows(matrix, count, duration=1e-3, hosts_per_switch=HOSTS_PER_SWITCH)
    script = make_script(*drawn, EDGES, count)
    fastest = Replay(script, group(matrix, EDGES // 2).groups, base=base_spec(args), rate=1e7)

    results: dict[str, list[dict[str, float]]] = {}
    for _ in range(repeats):
        for mode, rules in (("lazy", "host"), ("normal", "flow"), ("lazy", "flow")):
            progress(f"{mode} mode, {rules} rules")
            replay = replace(fastest, rules=rules)
            with Lab.up(replay.spec(mode)) as lab:
                replay.prepare(lab)
                counts = replay.play(lab)
                run = {key: counts[key] for key in ("flows_per_second", "sent", "delivered")}
                results.setdefault(f"{mode}, {rules} rules", []).append(
                    run | {"scapy": scapy_rate(lab, script)}
                )
    print_table(
        ["", "flows a second", "scapy, packet by packet", "ratio", "delivered"],
        (
            [
                name,
                spread([run["flows_per_second"] for run in runs]),
                spread([run["scapy"] for run in runs]),
                f"{statistics.median(run['flows_per_second'] / run['scapy'] for run in runs):.1f}",
                f"{sum(run['delivered'] for run in runs):,} of {count * repeats:,}",
            ]
            for name, runs in results.items()
        ),
    )
    if args.json:
        args.json.write_text(json.dumps(results, indent=2))


if __name__ == "__main__":
    main()
