"""LazyCtrl beside OVN with a router for each pair of networks, and a remote-group rule on each port.

The site is that of the `ovn` benchmark. All ports are locked, in OVN by port security. Needs root,
ovn-central, ovn-host and iperf3.
"""

import functools
import json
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


def examine(system: System, site: Site) -> dict[str, list[float]]:
    found = {"rules": rules_at_rest(system), "leave": [], "join": []}
    for pair in site.trios:
        for host, other in (pair, pair[::-1]):
            route = f"ip route replace 10.{other.tenant}.0.0/16 via 10.{host.tenant}.0.1"
            system.machines.shell(host.name, f"ip link set eth0 mtu {MTU}", route)
        time_to_answer(system, *pair, poll=0.5)
        for key, joins in (("leave", False), ("join", True)):
            await_rest(system.central + system.agents)
            requests = system.membership(pair[0], joins)
            found[key].append(time_to_answer(system, *pair, POLL, requests, 0 if joins else SILENCE))
    await_rest(system.central + system.agents)
    return found


def measure(args):
    require_ovn()
    site, seconds = (QUICK, 1) if args.quick else (FULL, 2)

    def beside(name: str, unit: str, ours: list[float], theirs: list[float], **target: float) -> Figure:
        return Figure(name, unit, ours, "OVN", theirs, **({} if args.quick else target))

    progress(f"OVN: {site.edge_count} edges and {site.port_count:,} ports")
    with ovn(site) as peer:
        theirs = examine(peer, site)
        for gfib, words in (("native", "native G-FIB"), ("agent", "the agent's G-FIB")):
            progress(f"LazyCtrl, with {words}")
            with lazyctrl(site, gfib, declared=True) as system:
                ours = examine(system, site)
                # In turns, since the machine's speed drifts by more than the two differ.
                rates = [
                    [throughput(one, *pair, seconds) for one in (system, peer)] for pair in 2 * site.trios
                ]
            yield beside(f"on an edge ({words})", "rules", ours["rules"], theirs["rules"], at_most=1 / 10)
            for key, name in (("join", "a new member is let in"), ("leave", "a former member is shut out")):
                yield beside(f"{name} ({words})", "ms", ours[key], theirs[key], at_most=1 / 5)
            yield beside(
                f"TCP through a router and groups ({words})",
                "Mbit/s",
                *zip(*rates, strict=True),
                at_least=0.9,
            )
    progress("both, with scattered addresses")
    counts = []
    for bring_up in (functools.partial(lazyctrl, declared=True), ovn):
        with bring_up(replace(site, stride=SCATTERED)) as system:
            counts.append(rules_at_rest(system))
    yield beside("on an edge, with addresses scattered over a /16", "rules", *counts)


if __name__ == "__main__":
    main(measure, __doc__)
