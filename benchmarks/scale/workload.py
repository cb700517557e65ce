"""Central under the paper's traffic: its requests, its messages and its CPU."""

import asyncio
import json
import random
import statistics
import time
from collections import Counter
from dataclasses import dataclass, field

import uvloop

from benchmarks.figures import Figure, cpu_seconds
from benchmarks.loopback import Loopback, loopback
from benchmarks.release import RELEASE
from benchmarks.scale.growth import SETTLING
from benchmarks.scale.traffic import Player, Traffic
from benchmarks.standins import Crowd, certified_crowd, connect_all, host
from lazyctrl.cli.daemons.central import FILTERS, GROUP_SIZE
from lazyctrl.cli.output import progress
from lazyctrl.grouping import group
from lazyctrl.sim.control.experiment import Scenario, simulate
from lazyctrl.wire.links import messages as m

CHURN = 1e-4  # of the hosts come or go in a second
_LEAD_IN = 120  # seconds before a long run, with central's first plan, which is part of starting
_LAST_REPORTS = 30  # seconds, in which the designated switches pass on the reports that they hold
_SPARE = 2**20  # the numbers of such hosts start here


@dataclass
class Sample:
    """Rates are for a second."""

    start: int
    seconds: int
    idle: list[float] = field(default_factory=list)
    cores: float = 0.0
    requests: float = 0.0
    arp: float = 0.0
    messages: float = 0.0
    changes: float = 0.0
    gfib: list[float] = field(default_factory=list)
    groups: int = 0
    per_change: list[float] = field(default_factory=list)


def _messages(tally: Counter[str]) -> int:
    return tally.total() - tally["routine"]


async def _churn(crowd: Crowd, hosts: int, changes: Counter[str]) -> None:
    """Hosts arrive and leave in turn."""
    chance = random.Random(0)
    for number in range(_SPARE, 2 * _SPARE):
        stand_in = chance.choice(list(crowd.values()))
        for _ in range(2):
            await asyncio.sleep(chance.expovariate(CHURN * hosts))
            stand_in.change_host(host(number, 1))
            changes["made"] += 1


async def _cost_of_changes(crowd: Crowd) -> list[float]:
    """At the edges that most others hold, and at some more. Routine messages are left out."""
    held = Counter(edge for stand_in in crowd.values() for edge in stand_in.filters)
    ranked, costs = [edge for edge, _ in held.most_common()], []
    for edge in ranked[:4] + ranked[4::50]:
        for _ in range(2):
            before = crowd.tally.copy()
            crowd[edge].change_host(host(2 * _SPARE, 1))
            await asyncio.sleep(0.5)
            spent = crowd.tally - before
            costs.append(
                _messages(spent) - 2 * spent["routine"] - spent["ECHO_REQUEST"] - spent["ECHO_REPLY"]
            )
    return costs


async def _run(
    net: Loopback, traffic: Traffic, groups: list, flags: dict[str, str], seconds: int, idle: int
) -> Sample:
    crowd, sample = (
        certified_crowd(net, traffic.hosts),
        Sample(_LEAD_IN if seconds > _LEAD_IN else 5, seconds),
    )
    numbers = {name: f"s{number}" for number, name in enumerate(traffic.names)}
    file = net.folder / "groups.json"
    file.write_text(json.dumps({"groups": [[numbers[name] for name in members] for members in groups]}))
    words = [word for pair in flags.items() for word in pair]
    net.central("central", "127.0.0.1", "--pki", net.folder / "pki", "--groups", file, *words)
    proc, player = net.proc("central"), Player(traffic, crowd, flags.get("--rules", "host"))
    await connect_all(list(crowd.values()), ["127.0.0.1"])
    jobs = [asyncio.create_task(crowd.keep_time())]
    await asyncio.sleep(SETTLING)
    for _ in range(3 if idle else 0):
        before = cpu_seconds(proc)
        await asyncio.sleep(idle)
        sample.idle.append((cpu_seconds(proc) - before) / idle)
    await player.warm_up()
    await player.play(0, sample.start)
    player.asked.clear()
    changes = Counter[str]()
    jobs.append(asyncio.create_task(_churn(crowd, len(traffic.switch), changes)))
    started, before, tally = time.monotonic(), cpu_seconds(proc), crowd.tally.copy()
    await player.play(sample.start, sample.start + seconds)
    await player.answered()
    sample.cores = (cpu_seconds(proc) - before) / (time.monotonic() - started)
    sample.requests, sample.arp = player.asked.total() / seconds, player.asked["ARP"] / seconds
    sample.messages, sample.changes = _messages(crowd.tally - tally) / seconds, changes["made"] / seconds
    sample.gfib = [
        sum(len(advert.filter) - 2 for edge, advert in one.filters.items() if edge != one.address)
        for one in crowd.values()
    ]
    jobs.pop().cancel()
    status = await asyncio.to_thread(net.status, "central")
    if status["requests"]["total"] != crowd.tally["PACKET_IN"] or not all(
        one["up"] for one in status["edges"]
    ):
        raise SystemExit(
            f"central has missed requests or edges: {status['requests']}, {status['failures'][:3]}"
        )
    sample.groups = len(status["groups"])
    if idle:
        for stand_in in crowd.values():
            stand_in.flows.clear()
        await asyncio.sleep(_LAST_REPORTS)
        sample.per_change = await _cost_of_changes(crowd)
    jobs.pop().cancel()
    return sample


def _simulated(traffic: Traffic, groups: list, rules: str, sample: Sample) -> float:
    """The messages a second in the same stretch of the same trace, with as many host changes."""
    scenario = Scenario(m.Settings(rules=rules, filters=FILTERS), GROUP_SIZE, groups, {})
    before, after = (
        simulate(traffic.routes_until(end), {"": scenario}, start=0.0)["scenarios"][""]
        for end in (sample.start, sample.start + sample.seconds)
    )
    rate = (after["central_messages"] - before["central_messages"]) / sample.seconds
    return rate + sample.changes * after["host_change"]["central_messages"]


def measure(args):
    """The defaults run for `--seconds`, which by default takes in a review of the groups."""
    warm, long, short, idle = (600, 20, 10, 5) if args.quick else (3600, args.seconds, 60, 10)
    traffic = Traffic(warm, _LEAD_IN + max(long, short))
    groups = group(traffic.matrix, GROUP_SIZE).groups

    def run(
        what: str, flags: dict[str, str], seconds: int, idle: int = 0, of_release: bool = False
    ) -> Sample:
        progress(f"{what}, for {seconds} s")
        with loopback() as net:
            if of_release:
                net.use_release()
            return uvloop.run(_run(net, traffic, groups, flags, seconds, idle))

    old = run(f"commit {RELEASE}", {}, short, idle, of_release=True)
    lazy = {
        "host": run("the defaults", {}, long, idle),
        "flow": run("flow rules", {"--rules": "flow"}, short),
    }
    normal = {
        rules: run(f"normal mode, {rules} rules", {"--mode": "normal", "--rules": rules}, short)
        for rules in lazy
    }
    ours, before = lazy["host"], f"commit {RELEASE}"
    for rules, one in lazy.items():
        other, what = normal[rules], f"with {rules} rules"
        yield Figure(f"requests {what}", "a second", [one.requests], "normal mode", [other.requests], 0.03)
        without = [one.requests - one.arp], "normal mode", [other.requests - other.arp]
        yield Figure("the same without ARP", "a second", *without, 0.03)
        bound = 0.1 if rules == "flow" else None
        yield Figure(f"central's CPU {what}", "cores", [one.cores], "normal mode", [other.cores], bound)
        simulated = _simulated(traffic, groups, rules, one)
        yield Figure(f"all messages {what}", "a second", [one.messages], "simulated", [simulated], 1.1, 0.9)
    yield Figure("central's CPU when idle", "cores", ours.idle, before, old.idle, 0.1)
    yield Figure("central's CPU under that load", "cores", [ours.cores], before, [old.cores], 0.1)
    yield Figure("requests", "a second", [ours.requests], before, [old.requests])
    yield Figure("all messages", "a second", [ours.messages], before, [old.messages])
    yield Figure("the mean G-FIB", "bytes", [statistics.mean(ours.gfib)], at_most=12_000)
    yield Figure("the largest G-FIB", "bytes", [max(ours.gfib)], before, [max(old.gfib)])
    what = f"the costliest host change, with {ours.groups} groups"
    yield Figure(what, "messages", [max(ours.per_change)], at_most=ours.groups + 2)
    yield Figure(
        "a host change",
        "messages",
        [statistics.mean(ours.per_change)],
        before,
        [statistics.mean(old.per_change)],
    )
