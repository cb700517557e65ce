"""AggreFlow's experiment: several schemes carry the same ON/OFF traffic over a fat-tree that powers down.

It is a fluid model in slots. In each, the schemes route what is new, the links are measured, and
then the subnet for the next slot is planned and the schemes reroute for it.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cache
from statistics import fmean
from typing import Any

from ...flowsets import DEFAULT_POLICY, Fabric, FlowSetPolicy, PowerModel, Subnet, SubnetPolicy
from ...flowsets.adaptive import THRESHOLD
from .aggreflow import AggreFlow, PapersAggreFlow
from .baselines import BalanceAware, BalanceOblivious
from .links import active_loads
from .schemes import Ecmp, Scheme
from .sizes import FlowSizes
from .traffic import slots

PAPER_SAVING = 0.18
PAPER_POLICY = FlowSetPolicy(count=40, patience=0.5)
PAPER_SIZING = SubnetPolicy(hold=2.0)
MAX_FLOWS = 8_000_000  # in one wave
SPREAD = 0.8  # the LP's default threshold, over the root of the flows on a link
SLACK = 0.1  # the share of a link that `oblivious-slack` leaves free beyond the margin


@dataclass(frozen=True)
class Experiment:
    """The defaults are those of a real fabric."""

    pods: int = 32
    seed: int = 1
    flows: int = 1300  # from each edge in each wave
    peak: float = 0.6
    sizes: FlowSizes | None = None
    policy: FlowSetPolicy = DEFAULT_POLICY
    sizing: SubnetPolicy = field(default_factory=SubnetPolicy)
    threshold: float | None = None  # None: central's, or for the LP about the spread that chance gives a link
    grow_on: str = "link"  # "load": the totals alone; "link": also a link past the margin
    power: PowerModel = field(default_factory=PowerModel)


@dataclass
class Record:
    """One scheme's measurements, by slot."""

    watts: list[float] = field(default_factory=list)
    load_rmse: list[float] = field(default_factory=list)
    lost: list[float] = field(default_factory=list)
    control_messages: list[int] = field(default_factory=list)


def simulate(experiment: Experiment, progress: Callable[[int], None] = lambda slot: None) -> dict[str, Any]:
    """The report that `lazyctrl simulate flowsets --json` prints."""
    report = measure(experiment, progress=progress)
    return report | {"comparison": _comparison(report["schemes"])}


def measure(
    experiment: Experiment, only: Collection[str] = (), progress: Callable[[int], None] = lambda slot: None
) -> dict[str, Any]:
    """No scheme depends on another, so `only` some may be run."""
    fabric = Fabric.fat_tree(experiment.pods)
    if experiment.flows * len(fabric.edges) > MAX_FLOWS:
        raise ValueError(
            f"{len(fabric.edges)} edges can have at most {MAX_FLOWS // len(fabric.edges)} flows each, "
            f"not {experiment.flows}: lower --flows or --pods"
        )
    spread = min(0.5, SPREAD * (fabric.planes / experiment.flows) ** 0.5)
    threshold = experiment.threshold or (THRESHOLD if experiment.policy.by_destination else spread)
    makers = _makers(experiment, fabric, threshold)
    schemes = {name: make() for name, make in makers.items() if name in only or not only}
    subnets = {name: [scheme.subnet.switches] for name, scheme in schemes.items()}  # by slot
    records = {name: Record() for name in schemes}
    offered = []

    @cache
    def watts(switches: frozenset[str]) -> float:
        return experiment.power.watts(fabric, Subnet(switches))

    def drawn(history: list[frozenset[str]], drain_time: float) -> float:
        whole, part = divmod(drain_time, 1)
        always, at_first = (frozenset().union(*history[-int(whole) - more :]) for more in (1, 2))
        return watts(always) + (part * (watts(at_first) - watts(always)) if part else 0)

    wave = None
    for slot in slots(experiment.pods, experiment.flows, experiment.peak, experiment.sizes, experiment.seed):
        progress(slot.number)
        offered.append(float(slot.ingress.sum()))
        for name, scheme in schemes.items():
            record = records[name]
            if slot.flows is not wave:
                scheme.begin(slot.flows)
            sent = scheme.messages.total()
            scheme.route(slot)
            loads = scheme.paths.loads(slot.sending)
            record.watts.append(drawn(subnets[name], scheme.drain_time))
            record.load_rmse.append(float(active_loads(loads, fabric, scheme.subnet).std()))
            record.lost.append(scheme.paths.lost(loads, slot.sending))
            hot = experiment.grow_on == "link" and bool(loads.max() > 1 - experiment.sizing.margin)
            scheme.reroute(slot, scheme.plan(slot, hot))
            subnets[name].append(scheme.subnet.switches)
            record.control_messages.append(scheme.messages.total() - sent)
        wave = slot.flows

    all_on = watts(Subnet.whole(fabric).switches)
    return {
        "simulated": True,
        "pods": experiment.pods,
        "seed": experiment.seed,
        "flows": 2 * experiment.flows * len(fabric.edges),
        "flow_sets": experiment.policy.count,
        "threshold": threshold,
        "all_on_watts": all_on,
        "schemes": {name: _summary(records[name], schemes[name], offered, all_on) for name in schemes},
        "slots": {
            "utilization": [load / (len(fabric.edges) * fabric.planes) for load in offered],
            **{name: _series(record, offered) for name, record in records.items()},
        },
    }


def _makers(experiment: Experiment, fabric: Fabric, threshold: float) -> dict[str, Callable[[], Scheme]]:
    sizing, policy = experiment.sizing, experiment.policy
    if experiment.grow_on == "load":
        sizing = replace(sizing, relief=0)
    ours = AggreFlow if policy.by_destination else PapersAggreFlow
    return {
        "aggreflow": lambda: ours(fabric, sizing, policy, threshold, experiment.seed),
        "balance-aware": lambda: BalanceAware(fabric, sizing),
        "balance-oblivious": lambda: BalanceOblivious(fabric, sizing, 1 - sizing.margin),
        "oblivious-slack": lambda: BalanceOblivious(fabric, sizing, 1 - sizing.margin - SLACK),
        "ecmp": lambda: Ecmp(fabric, sizing),
    }


def _summary(record: Record, scheme: Scheme, offered: list[float], all_on: float) -> dict[str, Any]:
    return {
        "control_messages": sum(record.control_messages),
        "messages_by_cause": dict(scheme.messages),
        "energy": sum(record.watts),
        "power_share": _ratio(fmean(record.watts), all_on),
        "load_rmse": fmean(record.load_rmse),
        "loss": _ratio(sum(record.lost), sum(offered)) or 0.0,
    }


def _series(record: Record, offered: list[float]) -> dict[str, Any]:
    return {
        "watts": record.watts,
        "load_rmse": record.load_rmse,
        "loss": [_ratio(lost, load) or 0.0 for lost, load in zip(record.lost, offered, strict=True)],
        "control_messages": record.control_messages,
    }


def _comparison(results: dict[str, dict[str, Any]]) -> dict[str, float | None]:
    def against(other: str, key: str) -> float | None:
        return _ratio(results["aggreflow"][key], results[other][key])

    energy = against("balance-oblivious", "energy")
    return {
        "messages_over_balance_aware": against("balance-aware", "control_messages"),
        "energy_over_balance_aware": against("balance-aware", "energy"),
        "energy_over_ecmp": against("ecmp", "energy"),
        "load_rmse_over_ecmp": against("ecmp", "load_rmse"),
        "saving_over_balance_oblivious": None if energy is None else 1 - energy,
        "saving_in_paper": PAPER_SAVING,
    }


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None
