"""Switch grouping: which edges share filters, so that little traffic is left to central."""

from .bargain import Capacity, negotiate
from .incremental import inc_update
from .initial import group
from .matrix import Matrix
from .planning import Job, Plan
from .regrouper import Regrouper
from .score import Grouping, centrality, choose_guests, evaluate

__all__ = [
    "Capacity",
    "Grouping",
    "Job",
    "Matrix",
    "Plan",
    "Regrouper",
    "centrality",
    "choose_guests",
    "evaluate",
    "group",
    "inc_update",
    "negotiate",
]
