"""Reads, converts and generates traces and traffic matrices. See docs/traffic.md."""

from .aggregate import read_matrix, to_matrix
from .flows import Flows
from .generate.curves import read_curve
from .generate.draw import draw_flows
from .generate.expanded import expand
from .generate.synthetic import average_centrality, synthetic
from .hostmap import read_hosts
from .placement import Placement, Site, Sites
from .readers.files import open_trace
from .trace import Skipped, Trace

__all__ = [
    "Flows",
    "Placement",
    "Site",
    "Sites",
    "Skipped",
    "Trace",
    "average_centrality",
    "draw_flows",
    "expand",
    "open_trace",
    "read_curve",
    "read_hosts",
    "read_matrix",
    "synthetic",
    "to_matrix",
]
