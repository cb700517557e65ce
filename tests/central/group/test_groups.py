import random

import msgspec

from lazyctrl.central.core import Central
from lazyctrl.central.group.groups import Groups
from lazyctrl.wire.links import messages as m
from support.overlay_parts import advert, identity, mac

EDGES = {f"e{edge}": identity(edge) for edge in range(1, 6)}


def test_the_ring_is_in_mac_order_whatever_the_order_of_succession():
    edges = EDGES | {"e2": msgspec.structs.replace(EDGES["e2"], mac=mac(99))}
    membership = Groups([["e3", "e1", "e4", "e2"]]).memberships_of(edges)[1]
    assert (membership.group, membership.ring) == ((3, 1, 4, 2), (2, 3))


def test_a_demoted_edge_stays_last_through_a_regrouping():
    groups = Groups([["e1", "e2", "e3"]])
    groups.demote("e1")
    groups.replace([["e1", "e3"], ["e2"]], {})
    assert groups.members == [["e3", "e1"], ["e2"]]


def test_a_newcomer_joins_the_group_with_room_that_it_has_most_in_common_with():
    groups = Groups([["a", "b"], ["c"], ["d"]])
    assert groups.place("new", lambda _: 2, {"a": 9, "b": 9, "c": 0, "d": 1}.get)
    assert groups.members == [["a", "b"], ["c"], ["d", "new"]]


def test_guests_that_are_members_absent_or_repeated_take_no_slot():
    groups = Groups([["e1", "e2"], ["e3", "e4", "e5"]], {"e1": ["e2", "absent", "e3", "e3", "e4", "e5"]})
    assert groups.memberships_of(EDGES | {"e1": identity(1, capacity=3)})[1].guests == (3, 4)


def test_the_limits_hold_and_each_edge_has_one_seat_whatever_joins_leaves_or_is_planned():
    for seed in range(60):
        rng = random.Random(seed)
        central = Central(m.Settings(), limit := rng.randint(1, 5), Groups())
        for now in range(30):
            edge, draw = rng.randint(1, 9), rng.random()
            if draw < 0.7:
                central.hello(m.Hello(identity(edge, rng.choice((0, 1, 2, 9, 9, 9)))), now)
                central.from_agent(edge, m.Report(advert(edge), 1, None))
            elif draw < 0.85 and edge in central.edges:
                central.forget(edge)
            else:
                names = [f"e{edge}" for edge in rng.sample(range(1, 10), 8)]
                central.assigner.regroup(
                    [names[:edge], names[edge:]], {one: rng.sample(names, 3) for one in names}, now
                )
            central.settle(now)
            memberships = central.groups.memberships
            assert memberships.keys() == central.edges.keys(), seed
            for edge, membership in memberships.items():
                assert membership.group.count(edge) == 1 and len(membership.group) <= limit, seed
                assert len(membership.group) - 1 + len(membership.guests) <= central.edges[edge].capacity, (
                    seed
                )
                assert all(memberships[other].group == membership.group for other in membership.group), seed
                assert all(edge in memberships[other].ring for other in membership.ring), seed
                assert membership.ring or len(memberships) == 1, seed
