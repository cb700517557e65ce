"""The policies by name."""

from importlib import import_module

from .informing import Informer
from .lbdc.distributed import Initialiser, Migrator
from .peer import Peer
from .problem import Assignment, Problem
from .settings import DEFAULTS, Settings

# Each is imported when first used, since some need numpy or scipy.
_FUNCTIONS = {
    "default": ("frugal", "rebalance"),
    "elasticon": ("elasticon", "rebalance"),
    "lbdc-dr": ("lbdc.lp", "deterministic"),
    "lbdc-rr": ("lbdc.lp", "randomised"),
    "lbdc-ci": ("lbdc.central", "initialise"),
    "lbdc-cm-naive": ("lbdc.central", "naive"),
    "lbdc-cm-limited": ("lbdc.central", "limited"),
    "lbdc-cm-priority": ("lbdc.central", "priority"),
    "lbdc-di": ("network", "claim"),
    "lbdc-dm": ("network", "migrate"),
    "load-informing": ("network", "inform"),
}
_MACHINES: dict[str, type[Peer]] = {"lbdc-di": Initialiser, "lbdc-dm": Migrator, "load-informing": Informer}

POLICIES = tuple(_FUNCTIONS)
DISTRIBUTED = tuple(_MACHINES)


def check_policy(policy: str) -> str:
    if policy not in POLICIES:
        raise ValueError(f"there is no policy {policy!r}: choose from {', '.join(POLICIES)}")
    return policy


def balance(problem: Problem, policy: str = "default", settings: Settings = DEFAULTS) -> Assignment:
    """A controller for every switch, from among its candidates."""
    module, function = _FUNCTIONS[check_policy(policy)]
    assignment: Assignment = getattr(import_module(f".{module}", __package__), function)(problem, settings)
    return assignment


def make_peer(policy: str, name: str, capacity: float, settings: Settings = DEFAULTS) -> Peer:
    """The state machine that one controller runs under a distributed policy."""
    if check_policy(policy) not in DISTRIBUTED:
        raise ValueError(f"{policy} is centralised: the leader runs it through an Adapter")
    return _MACHINES[policy](name, capacity, settings)
