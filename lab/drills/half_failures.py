"""Drills in which a controller lives on, but has lost etcd, the edges or its peers. Then another dies."""

import contextlib
import functools
import json
from collections.abc import Callable, Iterator

from ...wire.http.client import fetch
from ..network import Lab
from ..spec import CENTRAL
from ..streams import ALWAYS_NEW
from ..waiting import slowdown, wait_for
from .cluster import await_service, cluster_spec
from .frame import Drill, Run, Unsuited

TARGET = 2.0
_CAUSES = {"etcd": "etcd does not answer", "edges": "edges that", "peers": "cut off from"}
_FILLER = "x" * 1_000_000


def _spread(run: Run) -> str:
    """Gives each controller a group. Returns the leader."""
    controllers = run.lab.spec.controllers
    if "leader" not in run.before or min(len(controllers), len(run.before["groups"])) < 3:
        raise Unsuited("this drill needs three groups, and a cluster of three: see --controllers")
    for name, group in zip(controllers, run.before["groups"], strict=False):
        wait_for(
            functools.partial(run.lab.ask, "/migrate", edge=group["designated"], controller=name), "a move"
        )
    return str(run.lab.status()["leader"])


@contextlib.contextmanager
def _traffic(run: Run) -> Iterator[None]:
    with run.traffic(run.pairs()[::3], rate=100, connections=ALWAYS_NEW):
        yield


def _check_readiness(run: Run, victim: str, cause: str) -> None:
    def excuse() -> str | None:
        try:
            fetch(run.lab.api(victim), "/readyz", timeout=0.5 * slowdown())
        except OSError as error:
            return str(error) if cause in str(error) else None
        return None

    run.result.verdict = f"{victim}: {wait_for(excuse, f'{victim} to say why it is not ready')}"


def half_failure(run: Run, leads: bool, lost: str) -> None:
    """Detect is until the victim holds no role, and recover is from the other's death."""
    lab, leader = run.lab, _spread(run)
    victim = leader if leads else next(name for name in lab.spec.controllers if name != leader)
    peers = [name for name in lab.spec.controllers if name != victim]
    others = {"etcd": lab.spec.etcd_nodes(), "edges": lab.spec.edges, "peers": peers}[lost]
    with _traffic(run), lab.cut(victim, others):
        run.start_clock()
        run.result.detect = await_service(run, peers[0], victim)
        _check_readiness(run, victim, _CAUSES[lost])
        dead = str(lab.status(peers[0])["leader"])
        with lab.stop(dead, CENTRAL):
            run.start_clock()
            seconds = await_service(run, next(name for name in peers if name != dead), dead, victim)
    run.result.recover = max(seconds, run.result.detect)
    run.result.notes.append(f"after the death of {dead}, service was back in {1000 * seconds:.0f} ms")


@contextlib.contextmanager
def _full(lab: Lab) -> Iterator[None]:
    """It ends with the remedy that the status gives."""
    nodes = lab.spec.etcd_nodes()

    def etcdctl(node: str, *words: object, feed: str = "") -> str:
        return lab.run(node, *lab.commands.etcdctl(node), *words, feed=feed)

    if not 0 < lab.spec.etcd_quota <= 64 << 20:
        raise Unsuited("this drill needs a lab of its own, whose etcd has a small quota")
    try:
        with contextlib.suppress(OSError):
            for _ in range(2 * lab.spec.etcd_quota // len(_FILLER)):
                etcdctl(nodes[0], "put", "filler", feed=_FILLER)
        yield
    finally:
        revision = json.loads(etcdctl(nodes[0], "del", "filler", "-w", "json"))["header"]["revision"]
        etcdctl(nodes[0], "compact", "--physical", revision)
        for node in nodes:
            etcdctl(node, "defrag")
        etcdctl(nodes[0], "alarm", "disarm")


def etcd_full(run: Run) -> None:
    lab, leader = run.lab, _spread(run)
    witness = next(name for name in lab.spec.controllers if name != leader)
    with _traffic(run), _full(lab):
        run.start_clock()
        run.result.detect = run.until(lambda: "NOSPACE" in str(lab.status()["warnings"]), "the warning")
        with lab.stop(leader, CENTRAL):
            run.start_clock()
            run.result.recover = await_service(run, witness, leader)
    run.result.verdict = f"{leader} replaced with no write"


def _drill(leads: bool, lost: str) -> Drill:
    play: Callable[[Run], None] = functools.partial(half_failure, leads=leads, lost=lost)
    who = "the leader" if leads else "a follower"
    return Drill(
        f"{who} loses only {'its ' * (lost != 'etcd')}{lost}, and then another dies",
        play,
        TARGET,
        cluster_spec,
    )


DRILLS = {
    **{
        f"{'leader' if leads else 'follower'}-no-{lost}": _drill(leads, lost)
        for leads in (True, False)
        for lost in _CAUSES
    },
    "etcd-full": Drill("etcd runs out of space, and then the leader dies", etcd_full, TARGET, cluster_spec),
}
