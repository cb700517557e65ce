"""AggreFlow: flow-sets on a fabric that powers down. Internal; see docs/flowsets.md.

Edge agents import this, so it is plain Python. `rebalance` loads scipy when it needs the LP, and
central imports `steering`, which needs numpy, only once it has a fabric.
"""

from .adaptive import rebalance
from .fabric import Fabric, Faults, Link
from .levels import SubnetPolicy
from .planner import EdgeLoad, SubnetPlanner
from .scheduler import Scheduler
from .subnet import PowerModel, Subnet
from .tables import CORE, DEFAULT_POLICY, POD, Cause, Change, FlowSet, FlowSetPolicy, Move

__all__ = [
    "CORE",
    "DEFAULT_POLICY",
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
