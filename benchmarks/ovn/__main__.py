"""LazyCtrl beside OVN, at the size of the paper's trace. Needs root, ovn-central and ovn-host.

Four edges are real. The others are stand-ins that are connected to central, and for OVN only southbound rows,
which cost its database no connections. The systems run one after the other, both without TLS.
"""

import functools
import statistics
import time
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

from benchmarks.figures import Figure, cpu_seconds, main, megabytes
from benchmarks.ovn.probing import POLL, require_ovn, rules_at_rest, time_to_answer
from benchmarks.ovn.site import NEAR, REAL, STRANGER, Site
from benchmarks.ovn.systems import System, await_rest, lazyctrl, ovn
from lazyctrl.cli.output import progress

FULL, QUICK = Site(272, 6_500, 50, samples=5), Site(92, 560, 20, samples=2)
NEW_PORTS = {NEAR: "same group, tenant already there", STRANGER: "other group, tenant new there"}
VARIANTS = {
    "native G-FIB": ("native", ()),
    "native G-FIB, no guests": ("native", ("--no-guests",)),
    "the agent's G-FIB": ("agent", ()),
    "the agent's G-FIB, no guests": ("agent", ("--no-guests",)),
}
PING_TARGETS = {"native": (1.5, 2), "agent": (2, 3)}  # inside a group, and across

Samples = defaultdict[str, list[float]]


def first_pings(system: System, site: Site, found: Samples) -> None:
    """Round trips between hosts that have never spoken, with the ARP exchange that comes first."""
    for turn, (source, near, across) in enumerate(site.trios):
        pairs = [("ping inside", near), ("ping across", across)]
        for kind, target in pairs[:: -1 if turn % 2 else 1]:  # the source's very first frame may cost more
            time.sleep(0.2)
            found[kind].append(time_to_answer(system, source, target, poll=1))


def used(procs: list[Path]) -> float:
    return sum(map(cpu_seconds, procs))


def new_ports(system: System, site: Site, found: Samples, window: float | None) -> None:
    """Central's CPU is counted for `window` seconds, or else until it rests, and then for as long again."""
    idle_time, idle_agents = 0.0, [0.0] * len(system.agents)
    for source, new in site.newcomers():
        for one, other in ((source, new), (new, source)):  # or the kernel's ARP timer would be measured
            system.machines.shell(one.name, f"ip neighbour replace {other.ip} lladdr {other.mac} dev eth0")
        started, before = time.monotonic(), used(system.central)
        found[f"reachable {new.edge}"].append(time_to_answer(system, source, new, POLL, system.requests(new)))
        if window is None:
            await_rest(system.central + system.agents)
        else:
            time.sleep(max(started + window - time.monotonic(), 0))
        length, gross = time.monotonic() - started, used(system.central) - before
        before, agents = used(system.central), list(map(cpu_seconds, system.agents))
        time.sleep(length)
        idle = used(system.central) - before
        for place, proc in enumerate(system.agents):
            idle_agents[place] += cpu_seconds(proc) - agents[place]
        idle_time += length
        found["window"].append(length)
        found["gross"].append(1000 * gross)
        found["net"].append(1000 * (gross - idle))
        found["central idle"].append(100 * idle / length)
        found["central memory"].append(sum(map(megabytes, system.central)))
    found["agent idle"] = [100 * seconds / idle_time for seconds in idle_agents]
    found["agent memory"] = list(map(megabytes, system.agents))


def examine(
    name: str, bring_up: Callable, site: Site, window: float | None = None, only_pings: bool = False
) -> Samples:
    found: Samples = defaultdict(list)
    progress(f"{name}: {site.edge_count} edges ({len(REAL)} real) and {site.port_count:,} ports")
    with bring_up(site) as system:
        found["rules"] = rules_at_rest(system)
        progress(f"{name}: first pings" + " and new ports" * (not only_pings))
        first_pings(system, site, found)
        if only_pings:
            return found
        found["rules after"] = rules_at_rest(system)
        new_ports(system, site, found, window)
    return found


def measure(args):
    require_ovn()
    site = QUICK if args.quick else FULL
    theirs = examine("OVN", ovn, site)
    window = statistics.median(theirs["window"])
    ours = examine("LazyCtrl", lazyctrl, site, window)

    declared = examine(
        "LazyCtrl, with declared ports", functools.partial(lazyctrl, declared=True), site, window
    )

    def beside(key: str, name: str, unit: str, at_most: float | None = None, own: Samples = ours) -> Figure:
        """The ratios' targets are for the full size, since OVN's costs grow with the network."""
        return Figure(name, unit, own[key], "OVN", theirs[key], at_most=None if args.quick else at_most)

    yield Figure("on an edge before traffic", "rules", ours["rules"], at_most=350)
    yield beside("rules", "on an edge before traffic, beside OVN", "rules")
    yield beside("rules after", "on an edge after the first pings", "rules")
    for edge, case in NEW_PORTS.items():
        yield beside(f"reachable {edge}", f"a new port answers ({case})", "ms", 1 / 10)
        yield beside(f"reachable {edge}", "the same for a declared and locked port", "ms", 1 / 10, declared)
    yield beside("rules", "on an edge with declared and locked ports", "rules", own=declared)
    yield beside("net", "central's CPU for a new port, net of idling", "ms", 1 / 50)
    yield beside("gross", f"the same with the idling of {window:.1f} s", "ms")
    yield beside("central memory", f"central's memory ({len(site.others)} edges are stand-ins)", "MB", 1 / 2)
    yield beside("central idle", "central when idle", "% of a core")
    yield beside("agent memory", "an agent's memory", "MB")
    yield beside("agent idle", "an agent when idle", "% of a core")
    for name, (gfib, flags) in list(VARIANTS.items())[: 1 if args.quick else None]:
        variant = functools.partial(lazyctrl, gfib=gfib, flags=flags)
        pings = ours if (gfib, flags) == ("native", ()) else examine(name, variant, site, only_pings=True)
        for kind, where, bound in zip(
            ("inside", "across"), ("inside a group", "across groups"), PING_TARGETS[gfib], strict=True
        ):
            samples, peers = pings[f"ping {kind}"], theirs[f"ping {kind}"]
            title = f"a first ping with its ARP, {where} ({name})"
            yield Figure(title, "ms", samples, "OVN", peers, at_most=None if args.quick else bound)


if __name__ == "__main__":
    main(measure, __doc__)
