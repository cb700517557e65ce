"""Central's view of whole paths: the load on every link, the moves that cool it, and the subnet it needs."""

from .rounds import Steering

__all__ = ["Steering"]
