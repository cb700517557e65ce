"""LazyCtrl beside OVN with a router for each pair of networks, and a remote-group rule on each port.

The site is that of the `ovn` benchmark. All ports are locked, in OVN by port security. Needs root,
ovn-central, ovn-host and iperf3.
"""

import functools
import json
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from benchmarks.figures import Figure, main
from benchmarks.ovn.probing import POLL, require_ovn, rules_at_rest, time_to_answer
from benchmarks.ovn.site import Site
from benchmarks.ovn.systems import System, await_rest, lazyctrl, ovn
from lazyctrl.cli.output import progress
from lazyctrl.lab.spec import Host
from lazyctrl.lab.waiting import wait_for

FULL, QUICK = Site(272, 6_500, 50, samples=5, stride=1), Site(92, 560, 20, samples=2, stride=1)
SCATTERED = 1021  # a stride at which no two members share a row
MTU = 1400  # which Geneve has room for too
SILENCE = 1.0


def throughput(system: System, source: Host, target: Host, seconds: int) -> float:
    system.sandbox.run(target.name, ["iperf3", "--server", "--daemon", "--one-off"])
    client = ["iperf3", "--client", target.ip, "--time", seconds, "--json"]
    report = wait_for(
        lambda: json.loads(system.sandbox.run(source.name, client))["end"].get("sum_received"), "iperf3"
    )
    return report["bits_per_second"] / 1e6


def examine(name: str, bring_up: Callable, site: Site, seconds: int) -> dict[str, list[float]]:
    """With no `seconds` it only counts the rules."""
    found = defaultdict(list)
    progress(f"{name}: {site.edge_count} edges and {site.port_count:,} ports")
    with bring_up(site) as system:
        found["rules"] = rules_at_rest(system)
        for pair in site.trios if seconds else ():
            for host, other in (pair, pair[::-1]):
                route = f"ip route replace 10.{other.tenant}.0.0/16 via 10.{host.tenant}.0.1"
                system.machines.shell(host.name, f"ip link set eth0 mtu {MTU}", route)
            time_to_answer(system, *pair, poll=0.5)
            for key, joins in (("leave", False), ("join", True)):
                await_rest(system.central + system.agents)
                requests = system.membership(pair[0], joins)
                found[key].append(time_to_answer(system, *pair, POLL, requests, 0 if joins else SILENCE))
            await_rest(system.central + system.agents)
            found["throughput"].append(throughput(system, *pair, seconds))
    return found


def measure(args):
    require_ovn()
    site, seconds = (QUICK, 1) if args.quick else (FULL, 4)
    theirs = examine("OVN", ovn, site, seconds)

    def beside(ours, peers, key: str, name: str, unit: str, **target: float) -> Figure:
        return Figure(name, unit, ours[key], "OVN", peers[key], **({} if args.quick else target))

    for gfib, words in (("native", "native G-FIB"), ("agent", "the agent's G-FIB")):
        ours = examine(
            f"LazyCtrl, {words}", functools.partial(lazyctrl, gfib=gfib, declared=True), site, seconds
        )
        yield beside(ours, theirs, "rules", f"on an edge ({words})", "rules", at_most=1 / 10)
        yield beside(ours, theirs, "join", f"a new member is let in ({words})", "ms", at_most=1 / 5)
        yield beside(ours, theirs, "leave", f"a former member is shut out ({words})", "ms", at_most=1 / 5)
        yield beside(
            ours, theirs, "throughput", f"TCP through a router and groups ({words})", "Mbit/s", at_least=0.9
        )
    scattered, systems = replace(site, stride=SCATTERED), (functools.partial(lazyctrl, declared=True), ovn)
    both = [
        examine(f"{name}, scattered", one, scattered, 0)
        for name, one in zip(("LazyCtrl", "OVN"), systems, strict=True)
    ]
    yield beside(*both, "rules", "on an edge, with addresses scattered over a /16", "rules")


if __name__ == "__main__":
    main(measure, __doc__)
