"""AggreFlow's experiment: four schemes carry the same ON/OFF traffic over a fat-tree that powers down.

It is a fluid model in slots. In each, the schemes route what is new, the links are measured, and
then the subnet for the next slot is planned and the schemes reroute for it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from statistics import fmean
from typing import Any

from ...flowsets import EdgeLoad, Fabric, FlowSetPolicy, PowerModel, Subnet, SubnetPlanner, SubnetPolicy
from .baselines import BalanceAware, BalanceOblivious
from .links import active_loads
from .schemes import AggreFlow, Ecmp, Scheme
from .sizes import FlowSizes
from .traffic import slots

PAPER_SAVING = 0.18
MAX_FLOWS = 8_000_000  # in one wave
SPREAD = 0.8  # the default threshold, over the root of the flows on a link
HOLD = 2.0  # slots: a wave is over in a minute, so the default for a real fabric would miss it


@dataclass(frozen=True)
class Experiment:
    pods: int
    seed: int
    flows: int  # from each edge in each wave
    peak: float
    flow_sets: int
    threshold: float | None  # None: about the spread that chance alone gives a link's load
    margin: float
    redundancy: int
    grow_on: str  # "load": the totals alone; "link": also any one link past the margin
    power: PowerModel
    sizes: FlowSizes | None = None


@dataclass
class Record:
    """One scheme's measurements, by slot."""

    watts: list[float] = field(default_factory=list)
    load_rmse: list[float] = field(default_factory=list)
    lost: list[float] = field(default_factory=list)
    control_messages: list[int] = field(default_factory=list)


def simulate(experiment: Experiment, progress: Callable[[int], None] = lambda slot: None) -> dict[str, Any]:
    """The report that `lazyctrl simulate flowsets --json` prints."""
    fabric = Fabric.fat_tree(experiment.pods)
    if experiment.flows * len(fabric.edges) > MAX_FLOWS:
        raise ValueError(
            f"{len(fabric.edges)} edges can have at most {MAX_FLOWS // len(fabric.edges)} flows each, "
            f"not {experiment.flows}: lower --flows or --pods"
        )
    policy = SubnetPolicy(experiment.margin, hold=HOLD, redundancy=experiment.redundancy)
    threshold = experiment.threshold or min(0.5, SPREAD * (fabric.planes / experiment.flows) ** 0.5)
    schemes: dict[str, Scheme] = {
        "aggreflow": AggreFlow(fabric, FlowSetPolicy(experiment.flow_sets), threshold, experiment.seed),
        "balance-aware": BalanceAware(fabric),
        "balance-oblivious": BalanceOblivious(fabric, experiment.margin),
        "ecmp": Ecmp(fabric),
    }
    planners = {name: SubnetPlanner(fabric, policy) for name in schemes if name != "ecmp"}
    planners["ecmp"] = planners["aggreflow"]
    subnets = dict.fromkeys(schemes, Subnet.whole(fabric))
    earlier = dict(subnets)
    records = {name: Record() for name in schemes}
    offered = []

    @cache
    def watts(switches: frozenset[str]) -> float:
        return experiment.power.watts(fabric, Subnet(switches))

    wave = None
    for slot in slots(experiment.pods, experiment.flows, experiment.peak, experiment.sizes, experiment.seed):
        progress(slot.number)
        offered.append(float(slot.ingress.sum()))
        rates = ((side * fabric.edge_capacity).tolist() for side in (slot.ingress, slot.egress))
        demand = {
            e: EdgeLoad(core_out=up, core_in=down) for e, up, down in zip(fabric.edges, *rates, strict=True)
        }
        for name, scheme in schemes.items():
            record, on = records[name], subnets[name].switches
            if slot.flows is not wave:
                scheme.begin(slot.flows)
            sent = scheme.messages.total()
            scheme.route(slot)
            loads = scheme.paths.loads(slot.sending)
            draining = watts(on | earlier[name].switches) - watts(on)
            record.watts.append(watts(on) + scheme.drain_time * draining)
            record.load_rmse.append(float(active_loads(loads, scheme.shape).std()))
            record.lost.append(scheme.paths.lost(loads, slot.sending))
            if name != "ecmp":  # which gets the subnet that was just planned for AggreFlow
                hot = experiment.grow_on == "link" and bool(loads.max() > 1 - experiment.margin)
                planners[name].update(demand, slot.number + 1, crowded=scheme.crowded or hot)
            earlier[name], subnets[name] = subnets[name], planners[name].subnet
            scheme.reroute(slot, subnets[name], loads)
            record.control_messages.append(scheme.messages.total() - sent)
        wave = slot.flows

    all_on = watts(Subnet.whole(fabric).switches)
    results = {name: _summary(records[name], schemes[name], offered, all_on) for name in schemes}
    return {
        "simulated": True,
        "pods": experiment.pods,
        "seed": experiment.seed,
        "flows": 2 * experiment.flows * len(fabric.edges),
        "flow_sets": experiment.flow_sets,
        "threshold": threshold,
        "all_on_watts": all_on,
        "schemes": results,
        "comparison": _comparison(results),
        "slots": {
            "utilization": [load / (len(fabric.edges) * fabric.planes) for load in offered],
            **{name: _series(record, offered) for name, record in records.items()},
        },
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
        "load_rmse_over_ecmp": against("ecmp", "load_rmse"),
        "saving_over_balance_oblivious": None if energy is None else 1 - energy,
        "saving_in_paper": PAPER_SAVING,
    }


def _ratio(part: float, whole: float) -> float | None:
    return part / whole if whole else None
