"""Declares 65,000 ports with `lazyctrl apply`, on SQLite and on etcd, and sees what that costs at rest.

Three real edges each have a namespace on one of the networks. All links have TLS. With etcd there are three
controllers, and the command goes to a follower.
"""

import time
from collections.abc import Iterator

from benchmarks.figures import Figure, cpu_seconds, main, megabytes
from benchmarks.ovn.systems import await_rest
from lazyctrl.cli.output import progress
from lazyctrl.lab.network import Lab
from lazyctrl.lab.spec import AGENT, CENTRAL, Spec

EDGES = ["e1", "e2", "e3"]
NETWORK_SIZE = 50
_WINDOW = 4.0  # seconds; a multiple of the daemons' rests


def declarations(ports: int) -> str:
    """All addresses, of both families, are left to be allocated."""
    subnets = 'subnets = ["10.1.0.0/24", "fd00:1::/64"]'
    networks = (
        f'[[network]]\nname = "n{number}"\n{subnets}\n' for number in range(-(-ports // NETWORK_SIZE))
    )
    entries = (
        f'[[port]]\nname = "p{number}"\nnetwork = "n{number // NETWORK_SIZE}"\n' for number in range(ports)
    )
    return "\n".join((*networks, *entries))


def apply(lab: Lab, ports: int) -> float:
    """Seconds, from the command's start."""
    (path := lab.sandbox.folder / "networks.toml").write_text(declarations(ports))
    node = min(lab.spec.controllers, key=lambda name: name == lab.status().get("leader"))
    started = time.perf_counter()
    lab.run(node, *lab.lazyctrl, "apply", path)
    seconds = time.perf_counter() - started
    if lab.status()["declared"]["ports"] < ports:
        raise SystemExit("some ports were not declared")
    return seconds


def at_rest(lab: Lab, samples: int) -> dict[str, list[float]]:
    lab.settle()
    leader = lab.sandbox.proc(lab.status().get("leader", CENTRAL), CENTRAL)
    await_rest([leader])
    loads = []
    for _ in range(samples + 1):  # the first still has the answers to `settle` in it
        before = cpu_seconds(leader)
        time.sleep(_WINDOW)
        loads.append(100 * (cpu_seconds(leader) - before) / _WINDOW)
    return {
        "an edge's rules": [lab.status(edge)["rules"] for edge in EDGES],
        "an agent's memory": [megabytes(lab.sandbox.proc(edge, AGENT)) for edge in EDGES],
        "central when idle": loads[1:],
        "central's memory": [megabytes(leader)],
    }


def examine(store: str, spec: Spec, ports: int, samples: int) -> Iterator[Figure]:
    progress(f"{ports:,} ports on {store}")
    with Lab.up(spec) as lab:
        apply(lab, NETWORK_SIZE)
        for number, edge in enumerate(EDGES):
            lab.machines.add_namespace(f"g{number}")
            lab.run(edge, *lab.lazyctrl, "attach", f"g{number}", "--port", f"p{number}")
        before, events = at_rest(lab, samples), len(lab.status()["events"])
        yield Figure(f"{store}: apply, with {ports:,} new ports", "s", [apply(lab, ports)], at_most=30)
        yield Figure(f"{store}: the same file again", "s", [apply(lab, ports)], at_most=30)
        after = at_rest(lab, samples)
        yield Figure(
            f"{store}: verdicts and changes of leader meanwhile",
            "events",
            [len(lab.status()["events"]) - events],
            at_most=0,
        )
    bounds = ("rules", 1), ("MB", 1.01), ("% of a core", 1.1), ("MB", None)
    for name, (unit, bound) in zip(after, bounds, strict=True):
        yield Figure(
            f"{store}: {name}", unit, after[name], f"{NETWORK_SIZE} ports", before[name], at_most=bound
        )


def measure(args):
    ports, samples = (6_500, 1) if args.quick else (65_000, 5)
    groups = [EDGES[:2], EDGES[2:]]
    yield from examine("SQLite", Spec(EDGES, groups), ports, samples)
    yield from examine("etcd", Spec(EDGES, groups, controllers=["c1", "c2", "c3"], etcd=3), ports, samples)


if __name__ == "__main__":
    main(measure, __doc__)
