import subprocess
import sys

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.flowsets import CORE, Fabric, Faults, FlowSet, Move, PowerModel, Subnet

TREE = Fabric.fat_tree(4)


@pytest.mark.parametrize("k", [2, 4, 8])
def test_a_fat_tree_has_the_textbook_counts(k):
    fabric = Fabric.fat_tree(k)
    assert (len(fabric.edges), len(fabric.switches), len(fabric.links)) == (
        k * k / 2,
        5 * k * k / 4,
        k**3 / 2,
    )


def test_traffic_turns_at_aggregation_inside_a_pod_and_at_a_core_between_pods():
    assert TREE.routes("e0-0", "e0-1") == ("a0-0", "a0-1")
    assert TREE.path("e0-0", "e0-1", "a0-1") == ("e0-0", "a0-1", "e0-1")
    assert TREE.path("e0-0", "e3-1", "c1-0") == ("e0-0", "a0-1", "c1-0", "a3-1", "e3-1")
    with pytest.raises(ValueError, match="no route"):
        TREE.path("e0-0", "e0-1", "c0-0")


def test_leaf_spine_turns_at_the_spines_and_takes_real_names():
    fabric = Fabric.leaf_spine(2, 3, 1e10, edges=["left", "right"])
    assert fabric.routes("left", "right") == fabric.routes_to("right") == ("s0", "s1", "s2")
    assert fabric.links["left", "s2"] == 1e10


@given(
    st.frozensets(st.sampled_from(list(TREE.links)), max_size=5),
    st.frozensets(st.sampled_from(TREE.switches), max_size=2),
    st.frozensets(st.sampled_from(TREE.turning_points), max_size=4),
)
def test_a_subnets_routes_are_those_whose_links_are_all_up(links, switches, off):
    subnet = Subnet(frozenset(TREE.turning_points) - off - switches, Faults(links, switches))
    up = subnet.links(TREE)
    for egress in TREE.edges[1:]:
        walked = [r for r in TREE.routes("e0-0", egress) if up.issuperset(TREE.path_links("e0-0", egress, r))]
        assert subnet.routes(TREE, "e0-0", egress) == walked


def test_power_counts_switches_ports_and_sleepers():
    subnet = Subnet(frozenset({"a0-0", "a1-0", "a2-0", "a3-0", "c0-0"}))
    assert PowerModel(100, 1, 5).watts(TREE, subnet) == 13 * 100 + 12 * 2 + 7 * 5


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Fabric.fat_tree(3), "even"),
        (lambda: Fabric.fat_tree(1000), "2 to 64"),
        (lambda: Fabric.fat_tree(4, 0), "capacity"),
        (lambda: Fabric.fat_tree(4, edges=["x"]), "8 edges"),
        (lambda: Fabric.leaf_spine(2, 1, edges=["x", "s0"]), "name of its own"),
        (lambda: Fabric((), (), 1, 1), "every pod"),
        (lambda: Fabric(TREE.pods, (), 1, 1), "every plane"),
        (lambda: TREE.check(Faults(frozenset({("e0-0", "c0-0")}))), "no link"),
        (lambda: PowerModel(-1), "switch_watts"),
    ],
)
def test_a_bad_description_is_refused_with_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def test_what_central_and_the_edges_exchange_survives_the_wire():
    assert TREE.links and TREE.plane_of  # cached values must not be sent
    subnet = Subnet.whole(TREE, Faults(frozenset({("e0-0", "a0-0")})))
    for value in (TREE, subnet, FlowSet(CORE, 1, "c0-0", 2.5), Move(CORE, 1, "c0-0", "c0-1")):
        assert msgspec.msgpack.decode(msgspec.msgpack.encode(value), type=type(value)) == value


def test_an_edge_schedules_without_numpy_or_scipy():
    program = """
import sys
from lazyctrl.flowsets import *
fabric = Fabric.fat_tree(4)
scheduler = Scheduler(fabric, "e0-0", Subnet.whole(fabric), 0)
assert scheduler.packet(CORE, 0, 0) and scheduler.fail([("e1-0", "c0-0")], 1)
assert not {"numpy", "scipy"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
