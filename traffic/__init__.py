"""Reads, converts and generates traces and traffic matrices. See docs/traffic.md."""

from .aggregate import read_matrix, to_matrix
from .draw import draw_flows
from .flows import Flows
from .formats import open_trace
from .hostmap import read_hosts
from .placement import Placement, Site, Sites
from .trace import Skipped, Trace

__all__ = [
    "Flows",
    "Placement",
    "Site",
    "Sites",
    "Skipped",
    "Trace",
    "draw_flows",
    "open_trace",
    "read_hosts",
    "read_matrix",
    "to_matrix",
]
