"""Flow-sets, the route tables that hold them, and the changes that a switch must be told of."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

POD, CORE = "pod", "core"  # the scopes of egress edges, and the paper's table for each
MAX_FLOW_SETS = 4096


@dataclass(frozen=True)
class FlowSetPolicy:
    """Times are in seconds."""

    count: int = 64  # K. Open vSwitch hashes evenly only over a power of two, 256 at most
    idle_timeout: float = 10.0
    patience: float = 1.5  # how long lazy rerouting waits for a busy flow-set to pause
    smoothing: float = 2.0  # the time constant of a flow-set's rate
    by_destination: bool = False  # as a central of the first release means it, which does not send this

    def __post_init__(self) -> None:
        if not 1 <= self.count <= MAX_FLOW_SETS:
            raise ValueError(f"a route table holds 1 to {MAX_FLOW_SETS} flow-sets, not {self.count}")
        for name in ("idle_timeout", "patience", "smoothing"):
            if not 0 <= getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be zero or more seconds, not {getattr(self, name)}")


DEFAULT_POLICY = FlowSetPolicy(smoothing=1.0, by_destination=True)


@dataclass(slots=True)
class FlowSet:
    table: str
    index: int
    route: str
    rate: float = 0.0  # bits a second
    counter: int = 0  # bytes
    last_used: float = 0.0
    quiet: bool = False  # nothing was sent between the last two readings
    due: float | None = None  # the paper's ChangeRoute flag: when lazy rerouting stops waiting
    bound_for: str | None = None  # the route that central wants it to take then
    measured: bool = False  # until then its rate is a guess


@dataclass
class RouteTable:
    """The flow-sets for a class of egress edges that the same routes lead to."""

    routes: dict[int, list[str]] = field(default_factory=dict)  # those in the subnet, by plane
    usable: frozenset[str] = frozenset()  # the same, as a set
    broken: frozenset[str] = frozenset()
    opened: frozenset[str] = frozenset()  # what the last change of subnet added to `routes`
    flow_sets: dict[int, FlowSet] = field(default_factory=dict)


class Cause(StrEnum):
    CREATED = "created"
    SPLIT = "split"
    LAZY = "lazy"
    ADAPTIVE = "adaptive"
    FAILURE = "failure"
    EXPIRED = "expired"


class Change(NamedTuple):
    table: str
    flow_set: int
    route: str | None  # None: the flow-set is gone, and its next packet makes it anew
    cause: Cause


class Move(NamedTuple):
    """Central's wish for one flow-set. It is void once the flow-set has left `old`."""

    table: str
    flow_set: int
    old: str
    new: str
