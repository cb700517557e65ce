"""Route tables that know where their traffic goes.

The egress edges are cut into about K/2 blocks, none wider than a pod, and an edge has a table for each. So
all the links of a flow-set's path are known, and a table can use a plane that is on in just the two pods.

A table starts with its share of K/2 flow-sets, and a busy one is split. Flow-set i takes the connections
whose hash ends in the bits of i, but for those that a flow-set with more bits takes. So a split adds one
rule and changes none, and the connections of a flow-set that expires fall back to the one it came from.
"""

from collections.abc import Container
from functools import lru_cache

from .fabric import Fabric
from .tables import FlowSetPolicy


class Destinations:
    def __init__(self, fabric: Fabric, count: int) -> None:
        per_pod = max(1, count // 2 // len(fabric.pods))
        self.size = -(-len(fabric.pods[0].edges) // per_pod)  # of a block; a pod's last may be smaller
        self.blocks = {
            f"to:{pod.edges[first]}": pod.edges[first : first + self.size]
            for pod in fabric.pods
            for first in range(0, len(pod.edges), self.size)
        }
        self.table_of = {edge: name for name, edges in self.blocks.items() for edge in edges}
        self.first_bits = max(1, count // 2 // len(self.blocks)).bit_length() - 1


@lru_cache(maxsize=2)
def destinations(fabric: Fabric, count: int) -> Destinations:
    return Destinations(fabric, count)


def first_bits(fabric: Fabric, policy: FlowSetPolicy) -> int:
    """How many bits of the hash tell a table's flow-sets apart before any is split."""
    if policy.by_destination:
        return destinations(fabric, policy.count).first_bits
    return (policy.count - 1).bit_length()


def taker(bucket: int, flow_sets: Container[int], bits: int) -> int:
    """The flow-set that takes a bucket of the hash, or that its first packet would make."""
    while bucket >> bits and bucket not in flow_sets:
        bucket ^= 1 << bucket.bit_length() - 1
    return bucket


def other_half(index: int, flow_sets: Container[int], bits: int) -> int:
    """The flow-set that would take the largest part of this one's buckets, which is at most half."""
    bits = max(bits, index.bit_length())
    while index | 1 << bits in flow_sets:
        bits += 1
    return index | 1 << bits
