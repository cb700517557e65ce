from itertools import pairwise, permutations

from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.edge.fabric.link_checks import LinkChecks
from lazyctrl.flowsets import Fabric, Faults, Subnet

TREE = Fabric.fat_tree(6)


def hops(fabric, edge, paths):
    return {hop for path in paths for hop in pairwise(fabric.path(edge, *path))}


def probed(fabric, subnet, known, absent):
    return {
        hop
        for edge in set(known) - absent
        for hop in hops(fabric, edge, LinkChecks(fabric, subnet, edge, known, absent).paths())
    }


@st.composite
def situations(draw):
    fabric = draw(st.sampled_from([TREE, Fabric.leaf_spine(4, 3)]))
    asleep = draw(st.frozensets(st.sampled_from(fabric.turning_points), max_size=12))
    unknown, absent = (draw(st.frozensets(st.sampled_from(fabric.edges), max_size=16)) for _ in range(2))
    return fabric, Subnet(frozenset(fabric.turning_points) - asleep), set(fabric.edges) - unknown, absent


@given(situations())
def test_the_edges_between_them_cross_every_link_that_one_of_them_could_send_over(situation):
    fabric, subnet, known, absent = situation
    usable = {
        hop
        for edge, egress in permutations(known, 2)
        if edge not in absent
        for hop in hops(fabric, edge, [(egress, route) for route in subnet.routes(fabric, edge, egress)])
    }
    assert probed(fabric, subnet, known, absent) == usable


def test_in_a_whole_fat_tree_an_edge_probes_one_route_for_each_plane():
    fabric = Fabric.fat_tree(16)
    checks = LinkChecks(fabric, Subnet.whole(fabric), "e3-5", set(fabric.edges), ())
    assert sorted(fabric.plane_of[route] for _, route in checks.paths()) == list(range(8))


@given(st.sampled_from(sorted(TREE.links)))
def test_a_failed_link_is_left_out_and_every_other_is_still_crossed(link):
    found = probed(TREE, Subnet.whole(TREE, Faults(frozenset({link}))), set(TREE.edges), set())
    assert {frozenset(hop) for hop in found} == {frozenset(one) for one in TREE.links if one != link}
