from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.flowsets import Fabric
from lazyctrl.flowsets.destinations import Destinations, other_half, taker


@pytest.mark.parametrize(
    ("fabric", "tables", "bits"),
    [
        (Fabric.fat_tree(4), 8, 2),
        (Fabric.fat_tree(10), 30, 0),
        (Fabric.fat_tree(64), 64, 0),
        (Fabric.leaf_spine(2, 2), 2, 4),
        (Fabric.leaf_spine(100, 2), 25, 0),
    ],
)
def test_blocks_cover_the_edges_and_none_spans_two_pods(fabric, tables, bits):
    cut = Destinations(fabric, 64)
    assert (len(cut.blocks), cut.first_bits) == (tables, bits)
    assert tuple(edge for block in cut.blocks.values() for edge in block) == fabric.edges
    assert all(fabric.pod_of(block[0]) is fabric.pod_of(block[-1]) for block in cut.blocks.values())


@given(st.integers(0, 3), st.lists(st.integers(0, 63), max_size=30))
def test_a_split_takes_at_most_half_of_one_flow_sets_buckets_and_nobody_elses(bits, picks):
    held = list(range(1 << bits))
    for pick in picks:
        parent = held[pick % len(held)]
        if (child := other_half(parent, held, bits)) < 64:
            before = [taker(bucket, held, bits) for bucket in range(64)]
            held.append(child)
            changed = Counter(old for bucket, old in enumerate(before) if taker(bucket, held, bits) != old)
            assert changed.keys() == {parent}
            assert 2 * changed[parent] <= before.count(parent)
