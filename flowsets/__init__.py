"""AggreFlow: flow-sets on a fabric that powers down. Internal; see docs/flowsets.md.

Edge agents import this, so it is plain Python. Only `rebalance` loads scipy, when it needs the LP.
"""

from .adaptive import rebalance
from .fabric import Fabric, Faults, Link
from .planner import EdgeLoad, SubnetPlanner, SubnetPolicy
from .scheduler import Scheduler
from .subnet import PowerModel, Subnet
from .tables import CORE, POD, Cause, Change, FlowSet, FlowSetPolicy, Move

__all__ = [
    "CORE",
    "POD",
    "Cause",
    "Change",
    "EdgeLoad",
    "Fabric",
    "Faults",
    "FlowSet",
    "FlowSetPolicy",
    "Link",
    "Move",
    "PowerModel",
    "Scheduler",
    "Subnet",
    "SubnetPlanner",
    "SubnetPolicy",
    "rebalance",
]
