"""Flow-sets, the route tables that hold them, and the changes that a switch must be told of."""

import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

POD, CORE = "pod", "core"  # the tables for egress edges in the same pod and in other pods
MAX_FLOW_SETS = 4096


@dataclass(frozen=True)
class FlowSetPolicy:
    """Times are in seconds."""

    count: int = 64  # K. Open vSwitch hashes evenly only over a power of two, 256 at most
    idle_timeout: float = 10.0
    patience: float = 0.5  # how long lazy rerouting waits for a busy flow-set to pause
    smoothing: float = 2.0  # the time constant of a flow-set's rate

    def __post_init__(self) -> None:
        if not 1 <= self.count <= MAX_FLOW_SETS:
            raise ValueError(f"a route table holds 1 to {MAX_FLOW_SETS} flow-sets, not {self.count}")
        for name in ("idle_timeout", "patience", "smoothing"):
            if not 0 <= getattr(self, name) < math.inf:
                raise ValueError(f"{name} must be zero or more seconds, not {getattr(self, name)}")


@dataclass(slots=True)
class FlowSet:
    table: str
    index: int
    route: str
    rate: float = 0.0  # bits a second; a guess until `counter` first moves
    counter: int = 0  # bytes
    last_used: float = 0.0
    quiet: bool = False  # nothing was sent between the last two readings
    due: float | None = None  # the paper's ChangeRoute flag: when lazy rerouting stops waiting


@dataclass
class RouteTable:
    """The flow-sets for a class of egress edges that the same routes lead to."""

    routes: dict[int, list[str]] = field(default_factory=dict)  # those in the subnet, by plane
    usable: frozenset[str] = frozenset()  # the same, as a set
    order: dict[int, list[str]] = field(default_factory=dict)  # the same, as ties are broken
    broken: frozenset[str] = frozenset()
    opened: frozenset[str] = frozenset()  # what the last change of subnet added to `routes`
    flow_sets: dict[int, FlowSet] = field(default_factory=dict)


class Cause(StrEnum):
    CREATED = "created"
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
