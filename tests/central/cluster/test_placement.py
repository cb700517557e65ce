from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.central.cluster.election import Election
from lazyctrl.central.cluster.messages import ControllerKeepAlive, Load
from lazyctrl.central.cluster.placement import ControllerState, View
from lazyctrl.central.cluster.records import Leader, Master

EDGES = range(1, 7)
GROUPS = [(1, 2, 3), (4, 5), (6,)]
NAMES = st.sampled_from("abc")

standings = st.builds(
    ControllerState,
    st.just(Load(100.0)),
    st.sets(st.sampled_from(EDGES)) | st.just(set(EDGES)),
    draining=st.booleans(),
)
views = st.builds(
    View,
    st.dictionaries(NAMES, standings, min_size=1),
    st.dictionaries(st.sampled_from(EDGES), st.builds(Master, NAMES, st.just(1), st.booleans())),
    st.just(GROUPS),
)


@given(views)
def test_every_edge_that_anybody_hears_ends_with_a_master_that_hears_it(view):
    rescues = view.rescues()
    assert all(view.master(edge) is None for edge in rescues)
    view.masters |= {edge: Master(name, 2) for edge, name in rescues.items()}
    heard = {edge for one in view.controllers.values() for edge in one.heard}
    assert {edge for edge in EDGES if view.master(edge)} == heard


@given(views)
def test_tidying_comes_to_rest_and_never_fills_a_draining_controller(view):
    for _ in range(len(EDGES) + 1):
        moves = list(view.tidying())
        for unit, target in moves:
            assert not view.controllers[target].draining
            view.masters |= {edge: Master(target, 2, view.masters[edge].alone) for edge in unit.edges}
    assert moves == []
    problem = view.problem()
    assert problem is None or all(not view.controllers[one.controller].draining for one in problem.switches)


def test_a_dead_masters_groups_are_shared_out_whole():
    controllers = {name: ControllerState(Load(100.0), EDGES) for name in "bc"}
    view = View(controllers, dict.fromkeys(EDGES, Master("a", 1)), GROUPS)
    assert view.rescues() == {1: "b", 2: "b", 3: "b", 4: "c", 5: "c", 6: "c"}


def beats_until_running(election, *situation):
    return next((ticks for ticks in range(1, 30) if election.should_run(*situation)), None)


def test_candidates_run_in_turn_when_the_leader_falls_silent():
    leader, waits = Leader("a", 1), []
    for name, other in ("bc", "cb"):
        election = Election(name)
        assert not election.should_run(
            leader, {"a": ControllerKeepAlive("a"), other: ControllerKeepAlive(other)}, "abc", False
        )
        waits.append(beats_until_running(election, leader, {other: ControllerKeepAlive(other)}, "abc", False))
    assert waits == [1, 4]


def test_nobody_runs_against_a_leader_that_another_still_hears():
    election, leader = Election("b"), Leader("a", 1)
    election.should_run(leader, {"a": ControllerKeepAlive("a")}, "abc", False)
    assert (
        beats_until_running(election, leader, {"c": ControllerKeepAlive("c", hears=("a",))}, "abc", False)
        is None
    )


def test_a_leader_that_was_never_heard_stays_until_its_lease_lapses():
    election, leader = Election("b"), Leader("a", 2)
    assert beats_until_running(election, leader, {}, "ab", False) is None
    assert beats_until_running(election, leader, {}, "b", False) == 1
