"""Drills in which no controller answers, and the edges forward by themselves."""

import contextlib
import time
from collections.abc import Sequence

from ..spec import CENTRAL, Host, Spec
from ..streams import ALWAYS_NEW, Pair, Streams, Tally, all_pairs
from .frame import PACKETS_PER_SECOND, Drill, Run, Unsuited, standard_spec

TIMEOUTS = 3  # for how many idle timeouts the controllers stay dead
_FIRST_JOINER = 60_000


def headless_spec() -> Spec:
    """A second tenant has the same addresses, on other edges, and hosts that must be learned."""
    spec = standard_spec(6, size=2)
    spec.hosts += [
        Host(f"twin{host.number}", spec.edges[host.number % 6], host.number, tenant=2, announced=False)
        for host in spec.hosts[:5]
    ]
    return spec


def first_packets_spec() -> Spec:
    spec = standard_spec(4, size=2)
    spec.central_flags += ["--no-guests", "--rules", "flow"]
    return spec


def _count(run: Run, tally: Tally, when: str) -> None:
    result = run.result
    result.sent += tally.sent
    result.lost += tally.lost
    result.duplicated += tally.duplicated
    result.reordered += tally.reordered
    if tally.lost or tally.duplicated or tally.strays:
        counts = (
            f"{tally.lost} packets were lost, {tally.duplicated} came twice and {tally.strays} went astray"
        )
        result.faults.append(f"{when}, {counts}")


def _talk(run: Run, pairs: Sequence[Pair], when: str) -> None:
    with Streams(run.lab, pairs, PACKETS_PER_SECOND / len(pairs)) as streams:
        streams.await_flow()
        _count(run, streams.finish(), when)


def headless(run: Run) -> None:
    """Between the rounds all exact rules time out, and the hosts' ARP entries go stale."""
    lab, timeout = run.lab, run.before["idle_timeout"]
    hosts, edges = lab.spec.hosts[:32], lab.spec.edges
    if len(run.before["groups"]) < 2 or len(all_pairs(hosts)) < 4:
        raise Unsuited("this drill needs two groups, and three hosts of one tenant")
    far = next(
        edge
        for edge in edges
        if not any({edge, hosts[-1].edge} <= set(one["members"]) for one in run.before["groups"])
    )
    # One of each tenant on the first edge, where the last tenant may be new.
    tenants = sorted({hosts[0].tenant, hosts[-1].tenant})
    joiners = [Host(f"joiner{one}", edges[0], _FIRST_JOINER, one, announced=False) for one in tenants]
    _talk(run, all_pairs(hosts)[:2], "beforehand")
    with contextlib.ExitStack() as stack:
        for node in lab.spec.controllers:
            stack.enter_context(lab.stop(node, CENTRAL))
        run.start_clock()
        _talk(run, all_pairs(hosts)[::2], "at first")
        run.result.detect = run.until(
            lambda: all(lab.status(edge)["headless"] for edge in edges), "all edges to go headless"
        )
        lab.add_hosts(joiners)
        moved = lab.move_host(hosts[-1], far, announced=False)
        for joiner in joiners:
            stack.callback(lab.remove_host, joiner)
        stack.callback(lab.move_host, moved, hosts[-1].edge, hosts[-1].announced)
        run.until(lambda: _know_tenants(run), "the edges to know each other's tenants")
        pairs = all_pairs([*hosts[:-1], moved, *joiners])
        _talk(run, pairs, "after a move and new hosts")
        for share in (0.5, 1.0):
            time.sleep(max(run.started + share * TIMEOUTS * timeout - time.time(), 0))
            _talk(run, pairs, "after a silence")
    run.result.verdict = f"no controller for {TIMEOUTS * timeout} s"


def _know_tenants(run: Run) -> bool:
    lab = run.lab
    known = {edge: lab.status(edge)["tenants"] for edge in lab.spec.edges}
    return all(
        lab.spec.address(two.edge) in known[one.edge][str(one.tenant)]
        for one, two in all_pairs(lab.spec.hosts)
        if one.edge != two.edge
    )


def central_freeze(run: Run) -> None:
    """Timed as the longest pause in a stream."""
    lab = run.lab
    inside = {
        (one, two) for group in run.before["groups"] for one in group["members"] for two in group["members"]
    }
    pairs = [(one, two) for one, two in run.pairs() if (one.edge, two.edge) not in inside][:4]
    if not pairs:
        raise Unsuited("this drill needs hosts of one tenant in two groups")
    with Streams(lab, pairs, 100, ALWAYS_NEW) as streams:
        with contextlib.ExitStack() as stack:
            for node in lab.spec.controllers:
                stack.enter_context(lab.freeze(node, CENTRAL))
            run.start_clock()
            streams.await_flow(packets=100)
        lab.settle()
        streams.await_flow(packets=20)
        tally = streams.finish()
    _count(run, tally, "in all")
    run.result.recover = tally.pause


DRILLS = {
    "headless": Drill("all controllers are dead for three idle timeouts", headless, None, headless_spec),
    "central-freeze": Drill(
        "central hangs while each packet is a first one", central_freeze, 0.25, first_packets_spec
    ),
}
