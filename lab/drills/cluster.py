"""Drills for a cluster of controllers. docs/runbook.md describes them."""

import contextlib
import json
from collections import Counter
from collections.abc import Iterator

from ...balancing import DISTRIBUTED
from ...wire.http.client import fetch
from ..network import Lab
from ..spec import CENTRAL, ETCD, Spec
from ..streams import ALWAYS_NEW, Streams, all_pairs
from ..waiting import slowdown
from .frame import Drill, Run, Unsuited, standard_spec

CAPACITY = 400  # requests a second: low, so that a lab can overload a controller
HOT, RELIEVED = 0.9, 0.75  # of that


def cluster_spec(controllers: int = 3, etcd: int = 3, pool: int = 0) -> Spec:
    spec = standard_spec(6, size=2)
    spec.controllers, spec.etcd, spec.pool = (
        [f"c{number}" for number in range(1, controllers + 1)],
        etcd,
        pool,
    )
    spec.etcd_quota = 16 << 20  # so that a drill can fill it
    # Without guests every new flow across groups needs its master, which is what these drills try.
    spec.central_flags += [
        "--no-guests",
        "--rules",
        "flow",
        "--idle-timeout",
        "2",
        "--capacity",
        str(CAPACITY / slowdown()),
    ]
    spec.edge_flags += ["--port-misses", "10000", "--tenant-misses", "10000"]
    return spec


def informing_spec() -> Spec:
    spec = cluster_spec()
    spec.central_flags += ["--balance", "load-informing"]
    return spec


def pool_spec() -> Spec:
    return cluster_spec(controllers=1, etcd=1, pool=2)


def masters(lab: Lab) -> dict[str, str | None]:
    return {edge["name"]: edge["master"] for edge in lab.status()["edges"]}


def _gather(run: Run) -> str:
    """Puts every edge on the leader: the worst one to lose."""
    if "leader" not in run.before:
        raise Unsuited("this drill needs a cluster: bring the lab up with --controllers")
    leader = str(run.lab.status()["leader"])
    for group in run.before["groups"]:
        run.lab.ask("/migrate", edge=group["designated"], controller=leader)
    return leader


@contextlib.contextmanager
def _replacing(run: Run, victim: str) -> Iterator[Streams]:
    """Streams inside groups must lose nothing. Across groups each packet is a new flow, for a master."""
    group_of = {name: place for place, group in enumerate(run.before["groups"]) for name in group["members"]}
    inside = [pair for pair in run.pairs() if group_of[pair[0].edge] == group_of[pair[1].edge]]
    across = [pair for pair in run.pairs() if pair not in inside][::12]
    with Streams(run.lab, inside, 100) as steady:
        with run.traffic(across, rate=90, connections=ALWAYS_NEW) as streams:
            yield streams
        if lost := steady.finish().lost:
            run.result.faults.append(f"{lost} packets were lost inside groups")
    run.lab.settle()
    run.result.verdict = f"{victim} replaced by {', '.join(sorted(set(map(str, masters(run.lab).values()))))}"


def await_service(run: Run, witness: str, *without: str, links: bool = True) -> float:
    """Until all edges have a master, and with `links` an agent's link, and those controllers hold no role."""

    def is_served() -> bool:
        # The witness waits on a leader that hangs, so it is soon asked again.
        status = fetch(run.lab.api(witness), "/status", timeout=0.1 * slowdown())
        roles = {status["leader"], *(edge["master"] for edge in status["edges"])}
        return roles.isdisjoint((None, *without)) and (not links or all(one["up"] for one in status["edges"]))

    return run.until(is_served, f"service without {' and '.join(without)}")


def _await_successor(run: Run, victim: str, streams: Streams) -> None:
    """The edges lose no packet meanwhile, so recovery is when each has a master again."""
    witness = next(name for name in run.lab.spec.controllers if name != victim)
    run.start_clock()
    api = run.lab.api(witness)
    run.result.detect = run.until(
        lambda: fetch(api, "/status", timeout=0.1 * slowdown())["leader"] != victim, "a new leader"
    )
    run.result.recover = await_service(run, witness, victim, links=False)
    streams.await_flow(packets=10)


def crash(run: Run) -> None:
    victim = _gather(run)
    with _replacing(run, victim) as streams, run.lab.stop(victim, CENTRAL):
        _await_successor(run, victim, streams)


def pause(run: Run) -> None:
    lab, victim = run.lab, _gather(run)
    witness = next(name for name in lab.spec.controllers if name != victim)
    with _replacing(run, victim) as streams:
        with lab.freeze(victim, CENTRAL):
            _await_successor(run, victim, streams)
            run.until(
                lambda: all(edge["up"] for edge in lab.status(witness)["edges"]), "the agents to follow"
            )
            before = lab.status(witness)
        lab.settle()
        after = lab.status()
        # The balancer may give the old master edges again, but only by a migration.
        moved = {one["edge"] for one in after["migrations"]["recent"]}
        old, new = ({(edge["name"], edge["epoch"]) for edge in status["edges"]} for status in (before, after))
        if after["leader"] != before["leader"] or (
            {name for name, _ in new - old} - moved and not after["migrations"]["under_way"]
        ):
            run.result.faults.append("the old master changed something when it woke")


def partition(run: Run) -> None:
    lab, victim = run.lab, _gather(run)
    others = [node for node in (*lab.spec.controllers, *lab.spec.etcd_nodes()) if node != victim]
    with _replacing(run, victim) as streams, lab.cut(victim, others):
        _await_successor(run, victim, streams)
        witness = others[0]
        run.until(lambda: all(edge["up"] for edge in lab.status(witness)["edges"]), "the agents to follow")


def etcd_leader(run: Run) -> None:
    lab, leader = run.lab, _gather(run)
    if lab.spec.etcd < 3:
        raise Unsuited("this drill needs three members of etcd")

    def leads(node: str) -> bool:
        (answer,) = json.loads(lab.run(node, *lab.commands.etcdctl(node), "endpoint", "status", "-w", "json"))
        return bool(answer["Status"]["leader"] == answer["Status"]["header"]["member_id"])

    victim = next(filter(leads, lab.spec.etcd_nodes()))
    target = next(name for name in lab.spec.controllers if name != leader)
    with (
        run.traffic(run.pairs()[::3], lossless=True, rate=200, connections=ALWAYS_NEW),
        lab.stop(victim, ETCD),
    ):
        run.start_clock()
        edge = run.group["designated"]
        run.result.recover = run.until(
            lambda: lab.ask("/migrate", edge=edge, controller=target), "a migration"
        )
    run.result.verdict = f"{victim} lost; recovery is the next migration"


@contextlib.contextmanager
def _loaded(run: Run, share: float) -> Iterator[None]:
    """New flows from each group to the next, in all this share of one controller's capacity."""
    firsts = [run.hosts(group["members"][0])[0] for group in run.before["groups"]]
    pairs = [
        pair
        for pair in all_pairs(firsts)
        if firsts.index(pair[1]) == (firsts.index(pair[0]) + 1) % len(firsts)
    ]
    capacity = run.before["controllers"][0]["capacity"]
    rate = share * capacity * slowdown()  # which the streams take off again
    with run.traffic(pairs, lossless=True, rate=rate, connections=ALWAYS_NEW):
        yield


def hot_spot(run: Run) -> None:
    """A follower gets it all, so that it shows who has decided: the leader, or that follower itself."""
    lab, leader, policy = run.lab, _gather(run), run.lab.status()["policy"]
    hot = next(name for name in lab.spec.controllers if name != leader)
    for group in run.before["groups"]:
        lab.ask("/migrate", edge=group["designated"], controller=hot)
    if policy == "load-informing":
        run.result.target = 5.0

    def utilisations() -> list[float]:
        return [one["load"] / one["capacity"] for one in lab.status()["controllers"] if one["up"]]

    def has_moved() -> bool:
        count = Counter(masters(lab).values())
        return None not in count and count[hot] < len(lab.spec.edges)

    with _loaded(run, HOT):
        # A policy that solves an LP first loads SciPy, which takes long on a busy machine.
        run.result.recover = run.until(has_moved, "an edge to leave the hot spot", patience=90)
        # Each controller reports by itself, so for a moment a group's load may count twice or not at all.
        run.until(lambda: abs(sum(now := utilisations()) - HOT) < 0.2 and max(now) < RELIEVED, "even loads")
        run.result.notes.append("loads afterwards: " + ", ".join(f"{one:.0%}" for one in utilisations()))
        deciders = {edge["placed_by"] for edge in lab.status()["edges"] if edge["master"] != hot}
    expected = f"{hot if policy in DISTRIBUTED else leader}: {policy}"
    if expected not in deciders:
        run.result.faults.append(f"the moves were decided by {sorted(deciders)}, and not by {expected!r}")
    run.result.verdict = f"{len(set(masters(lab).values()))} controllers share the load"


def grow_and_shrink(run: Run) -> None:
    lab = run.lab
    if not lab.spec.pool:
        raise Unsuited("this drill needs a pool: bring the lab up with --controllers 1 --pool 2")
    sizes = [len(run.before["controllers"])]

    def size() -> int:
        if (now := sum(one["up"] for one in lab.status()["controllers"])) != sizes[-1]:
            sizes.append(now)
        return now

    with _loaded(run, 1.0):
        run.result.detect = run.until(lambda: size() > sizes[0], "the pool to grow")
        run.result.recover = run.until(
            lambda: size() and len(set(masters(lab).values()) - {None}) > sizes[0], "a share"
        )
    run.until(lambda: size() == sizes[0], "the pool to shrink", patience=90)
    run.result.verdict = "pool " + ", ".join(map(str, sizes))
    peak = sizes.index(max(sizes))
    if sizes != sorted(sizes[:peak]) + sorted(sizes[peak:], reverse=True):
        run.result.faults.append("the pool oscillated")


DRILLS = {
    "controller-crash": Drill("the leader, master of all edges, is killed", crash, 1.0, cluster_spec),
    "controller-pause": Drill("it hangs, is replaced, and wakes", pause, 1.0, cluster_spec),
    "controller-partition": Drill(
        "it is cut off from etcd and the other controllers", partition, 1.0, cluster_spec
    ),
    "etcd-leader": Drill("the leader of etcd is killed", etcd_leader, None, cluster_spec),
    "hot-spot": Drill("one controller gets all the load", hot_spot, 3.0, cluster_spec),
    "load-informing": Drill("the same, under that policy", hot_spot, 5.0, informing_spec),
    "grow-shrink": Drill("the load outgrows the pool, and then ends", grow_and_shrink, None, pool_spec),
}
