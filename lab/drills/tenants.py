"""The drill in which one tenant misbehaves, and another must not notice."""

import contextlib
import itertools
import math
import re
import statistics
import time
from collections.abc import Sequence

from ...edge.budgets.rules import Budget
from ..instruments.packets import Packets
from ..network import Lab
from ..spec import Host
from ..waiting import slowdown
from .frame import Drill, Run, Unsuited
from .noise import noise

_NOISY, _QUIET = 16_000_001, 16_000_002  # tenants
_NOISY_PORTS = 18  # enough to reach a tenant's budget of addresses
_METERED = (
    *(Budget.PORT_BYTES, Budget.PORT_MISSES, Budget.PORT_NEIGHBORS),
    *(Budget.TENANT_BYTES, Budget.TENANT_MISSES, Budget.TENANT_NEIGHBORS, Budget.TENANT_NOTICES),
)
_WITH_GUESTS = Budget.TENANT_REQUEST_BYTES, Budget.TENANT_REQUESTS


def _unspent(lab: Lab, edges: Sequence[str]) -> set[str]:
    """The budgets in force that have not yet refused anything on any of these edges."""
    found, spent = set(), set()
    for edge in edges:
        meters = lab.run(edge, "ovs-ofctl", "-O", "OpenFlow13", "meter-stats", "br-int")
        for number, dropped in re.findall(r"meter:(\d+) .*\n0: packet_count:(\d+)", meters):
            found.add(budget := Budget(int(number) >> 24))
            spent |= {budget.name} if int(dropped) else set()
    metered = {*_METERED, *found.intersection(_WITH_GUESTS)}
    status = lab.status(edges[0])
    spent |= set(re.findall(r"--\w+-addresses", str(status["warnings"])))
    spent |= {"size"} if status["counters"]["oversized"] else set()
    return {*(budget.name for budget in metered), "--port-addresses", "--tenant-addresses", "size"} - spent


def _first_ping(lab: Lab, source: Host, target: Host) -> float | None:
    """Its milliseconds."""
    sent = time.time()
    try:
        printed = lab.run(source.name, "ping", "-n", "-c", 1, "-W", 5 * slowdown(), target.ip)
    except OSError:
        lab.measured.notify(Packets([sent], [math.nan]))
        return None
    milliseconds = float(re.findall(r"time=([\d.]+)", printed)[0])
    lab.measured.notify(Packets([sent], [milliseconds / 1000]))
    return milliseconds


def noisy_neighbour(run: Run) -> None:
    lab, result, edge = run.lab, run.result, run.ordinary_member()
    run.needs_sockets()
    others = [other for other in lab.spec.edges if other != edge][-5:]
    if not others:
        raise Unsuited("this drill needs two edges or more")
    # Each edge of the noisy tenant works for it up to the budgets, and in a lab all share the same cores.
    places = [edge] * _NOISY_PORTS + sorted({others[0], others[-1]})
    noisy = [Host(f"noisy{n}", at, n, _NOISY) for n, at in enumerate(places, 1)]
    quiet = [Host(f"quiet{n}", at, n, _QUIET, announced=False) for n, at in enumerate([edge] * 4 + others, 1)]
    unspent: set[str] = set()

    def all_are_spent() -> bool:
        nonlocal unspent
        unspent = (unspent or _unspent(lab, [edge, others[0]])) & _unspent(lab, [edge, others[0]])
        return not unspent

    lab.add_hosts([*noisy, *quiet])
    try:
        for host in quiet:  # with a single ARP request, a lost one cannot be made up for
            once = "mcast_solicit=1", f"retrans_time_ms={5000 * slowdown():.0f}"
            lab.run(host.name, "sysctl", *(f"net.ipv4.neigh.eth0.{setting}" for setting in once))
        lab.settle()
        pairs = [pair[:: -1 if turn % 2 else 1] for turn, pair in enumerate(itertools.combinations(quiet, 2))]
        with run.expecting(), noise(lab, noisy):
            run.start_clock()
            lab.acted.notify("start the noise")
            times = [_first_ping(lab, *pair) for pair in pairs[::2]]
            with contextlib.suppress(TimeoutError):
                run.until(all_are_spent, "the budgets to run out")
            times += [_first_ping(lab, *pair) for pair in pairs[1::2]]
    finally:
        for host in (*noisy, *quiet):
            lab.remove_host(host)
    asked = [*pairs[::2], *pairs[1::2]]
    result.notes += [
        f"{one.name} on {one.edge} got no answer from {other.name} on {other.edge}"
        for (one, other), taken in zip(asked, times, strict=True)
        if taken is None
    ]
    answered = [taken for taken in times if taken is not None]
    result.sent, result.lost = len(times), len(times) - len(answered)
    result.faults += [f"{result.lost} first pings were not answered"] * bool(result.lost)
    result.faults += [f"central gave a verdict: {result.verdict}"] * bool(result.verdict)
    result.faults += [f"the noise did not overrun {', '.join(sorted(unspent))}"] * bool(unspent)
    if answered:
        result.notes.append(
            f"first pings took {statistics.median(answered):.0f} ms, and at most {max(answered):.0f}"
        )


DRILLS = {"noisy-neighbour": Drill("one tenant overruns every budget at once", noisy_neighbour)}
