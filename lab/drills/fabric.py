"""Drills for a fabric that powers down. docs/runbook.md describes them."""

import json
import time
from typing import Any

from ...flowsets import SubnetPolicy
from ..network import Lab
from ..spec import FabricSpec, Spec
from ..streams import Pair, Streams
from .frame import Drill, Run, Unsuited, standard_spec

_FRAME_BYTES = 1400


def fabric_spec() -> Spec:
    spec = standard_spec(8, size=8)
    spec.fabric = FabricSpec(mbps=2, settings={"hold": 2})
    return spec


def cores(lab: Lab, *states: str) -> set[str]:
    switches = lab.status()["fabric"]["switches"]
    return {one["name"] for one in switches if one["layer"] == "core" and one["state"] in states}


def ports(lab: Lab, switch: str) -> list[Any]:
    return [
        one for one in json.loads(lab.run(switch, "ip", "-json", "-stats", "link")) if one["ifname"] != "lo"
    ]


def is_dark(lab: Lab, switch: str) -> bool:
    return not any("UP" in port["flags"] for port in ports(lab, switch))


def carried(lab: Lab, switch: str) -> int:
    """The bytes that a switch has forwarded."""
    return sum(port["stats64"]["tx"]["bytes"] for port in ports(lab, switch))


def packet_rate(lab: Lab, links: float) -> float:
    """Of full frames that fill this many links."""
    assert lab.spec.fabric is not None
    return links * lab.spec.fabric.mbps * 1e6 / 8 / _FRAME_BYTES


def filling(lab: Lab, pairs: list[Pair], links: float, connections: int) -> Streams:
    """The load holds on a busy machine too, in bursts that the links' queues can take."""
    return Streams(lab, pairs, packet_rate(lab, links), connections, _FRAME_BYTES - 42, catch_up=0.25)


def _limit(lab: Lab) -> float:
    assert lab.spec.fabric is not None
    return 1 - lab.spec.fabric.settings.get("margin", SubnetPolicy().margin)


def at_rest(run: Run) -> list[Pair]:
    """Waits for the least subnet, and returns pairs of hosts from the first pod to the last."""
    lab = run.lab
    if lab.spec.fabric is None or lab.spec.fabric.kind != "fat-tree" or lab.spec.fabric.size < 4:
        raise Unsuited("this drill needs a fat-tree: bring the lab up with --fat-tree 4")
    run.until(lambda: cores(lab, "off") and not cores(lab, "waking", "draining"), "spare cores to sleep", 60)
    pods = lab.spec.fabric.build(lab.spec.edges).pods
    return [
        (run.hosts(one)[0], run.hosts(two)[0]) for one, two in zip(pods[0].edges, pods[-1].edges, strict=True)
    ]


def surge(run: Run) -> None:
    lab, pairs = run.lab, at_rest(run)
    spare, lit = cores(lab, "off"), cores(lab, "on")
    # Those of an earlier drill may all be on one core, which the surge would overflow before they move.
    run.until(
        lambda: not any(lab.status(one.edge)["fabric"]["flow_sets"] for one, _ in pairs),
        "the flow-sets to expire",
        60,
    )
    # Past the margin, and short of filling a link: loss to congestion would hide loss to a planned change.
    links = (_limit(lab) + 0.04) * len(lit) / len(pairs)
    with run.traffic(pairs, lossless=True, rate=100, connections=32):
        with filling(lab, pairs, links, connections=512) as load:
            run.started = load.started
            run.result.detect = run.until(lambda: cores(lab, "waking", "on") - lit, "a core to wake")
            run.result.recover = run.until(lambda: cores(lab, "on") - lit, "it to be used")
            woken = cores(lab, "on") - lit
            if any(is_dark(lab, core) for core in woken):
                run.result.faults.append("a core is in use while its links are down")
            load.await_flow(packets=int(3 * packet_rate(lab, links)))
            run.result.notes.append(
                f"the surge itself lost {(tally := load.finish()).lost} of {tally.sent} packets"
            )
        run.until(
            lambda: cores(lab, "off") == spare and all(is_dark(lab, core) for core in spare),
            "the cores to sleep",
            60,
        )
    run.result.verdict = f"woke {', '.join(sorted(woken))}"


def hot_link(run: Run) -> None:
    """Three connections fit into two core links by their sum, but no two of them into one."""
    lab, (first, second, *_) = run.lab, at_rest(run)
    spare, lit, limit = cores(lab, "off"), cores(lab, "on"), _limit(lab)
    if len(lit) != 2:
        raise Unsuited("this drill needs the default redundancy of 2")
    links = 0.6 * limit
    with filling(lab, [first, second, (first[0], second[1])], links, connections=1) as load:
        run.started = load.started
        run.result.detect = run.until(lambda: cores(lab, "waking", "on") - lit, "a core to wake")

        def fullest() -> float:
            """All of a core's traffic comes up one link, from the first pod."""
            assert lab.spec.fabric is not None
            before = {core: (time.monotonic(), carried(lab, core)) for core in cores(lab, "on")}
            load.await_flow(packets=int(packet_rate(lab, links)))
            rates = [
                (carried(lab, core) - count) / (time.monotonic() - at) for core, (at, count) in before.items()
            ]
            return 8 * max(rates) / lab.spec.fabric.mbps / 1e6

        run.until(lambda: cores(lab, "on") - lit, "it to be used")
        run.result.recover = run.until(lambda: fullest() < limit, "the hot link to cool")
        run.result.verdict = f"woke {', '.join(sorted(cores(lab, 'on') - lit))}"
        tally = load.finish()
    run.result.sent, run.result.lost, run.result.reordered = tally.sent, tally.lost, tally.reordered
    run.until(lambda: cores(lab, "off") == spare, "the core to sleep", 60)


def core_failure(run: Run) -> None:
    lab, pairs = run.lab, at_rest(run)
    assert lab.spec.fabric is not None
    lit = cores(lab, "on")

    def is_measured(edge: str) -> bool:
        """At more than the trickle of a broadcast."""
        return (
            sum(one["rate"] for one in lab.status(edge)["fabric"]["flow_sets"] if one["route"] in lit)
            > 20_000
        )

    def failed() -> list[str]:
        links = lab.status()["fabric"]["links"]
        return [f"{link['lower']} to {link['upper']}" for link in links if link["state"] == "failed"]

    with run.traffic(pairs, rate=400, connections=16) as streams:
        run.until(
            lambda: all(is_measured(one.edge) for one, _ in pairs),
            "the traffic to be measured",
        )
        # Flow-sets stay where an earlier failure has put them, so not every core need have any.
        source, target = (host.edge for host in pairs[0])
        used = [one for one in lab.status(source)["fabric"]["flow_sets"] if one["route"] in lit]
        route = max(used, key=lambda one: one["rate"])["route"]
        _, _, core, below, _ = lab.spec.fabric.build(lab.spec.edges).path(source, target, route)
        with lab.cut(core, below):
            run.start_clock()
            run.result.detect = run.until(failed, "central to name a link")
            run.until(lambda: cores(lab, "on") - lit, "a spare to be used")
            streams.await_flow(packets=100)
            run.result.verdict = (
                f"link {', '.join(failed())}; woke {', '.join(sorted(cores(lab, 'on') - lit))}"
            )
        run.until(lambda: not failed(), "the link to be found mended")


DRILLS = {
    "surge": Drill("the load outgrows the subnet, and then ends", surge, None, fabric_spec),
    "hot-link": Drill("one link passes the margin, though the total load fits", hot_link, None, fabric_spec),
    "core-failure": Drill("a core link in use silently drops everything", core_failure, 0.25, fabric_spec),
}
