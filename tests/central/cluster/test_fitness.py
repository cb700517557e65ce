"""Who counts as unfit, and who then runs for leader."""

import itertools

from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.central.cluster.election import Election
from lazyctrl.central.cluster.fitness import Facts, Fitness
from lazyctrl.central.cluster.messages import ControllerKeepAlive
from lazyctrl.central.cluster.records import Leader, Member, after, owner_of

NAMES = ["c1", "c2", "c3", "c4", "c5"]
PATIENCE = 3


def verdicts(names, cuts=(), storeless=(), bridges=None, ticks=20):
    """Each controller's own, once all have told each other and etcd."""
    hears = {one: [two for two in names if two != one and {one, two} not in cuts] for one in names}
    members = {name: Member(place, tuple(hears[name])) for place, name in enumerate(names)}
    fitness = {name: Fitness(name, PATIENCE) for name in names}
    for _, name in itertools.product(range(ticks), names):
        live = {
            other: ControllerKeepAlive(
                other, draining=bool(fitness[other].unfit), writes=other not in storeless
            )
            for other in hears[name]
        }
        heard = {one: (bridges or {}).get(one, 6) for one in (name, *live)}
        trouble = "etcd does not answer" if name in storeless else None
        fitness[name].tick(Facts(trouble, heard, live, members))
    return {name: one.unfit for name, one in fitness.items() if one.unfit}


def test_each_lack_is_named():
    three = NAMES[:3]
    assert verdicts(three) == {}
    assert verdicts(three, storeless={"c1"}) == {
        "c1": "etcd does not answer, while c2 and c3 can write to it"
    }
    assert verdicts(three, bridges={"c3": 0}) == {"c3": "it hears 0 of the 6 edges that c1 does"}
    assert verdicts(three, cuts=[{"c1", "c2"}, {"c1", "c3"}]) == {
        "c1": "it is cut off from c2 and c3, which hear each other"
    }


def test_a_passing_doubt_is_no_verdict():
    assert verdicts(NAMES[:3], storeless={"c1"}, ticks=PATIENCE) == {}


def test_what_all_lack_makes_none_unfit():
    assert verdicts(NAMES, storeless=NAMES, bridges=dict.fromkeys(NAMES, 0)) == {}
    assert verdicts(NAMES[:2], cuts=[{"c1", "c2"}]) == {}


@given(
    st.sets(st.sampled_from(NAMES)),
    st.dictionaries(st.sampled_from(NAMES), st.integers(0, 6)),
    st.dictionaries(st.sampled_from(NAMES), st.integers(0, 2)),
)
def test_some_controller_is_always_fit(storeless, bridges, sides):
    cuts = [{a, b} for a, b in itertools.combinations(NAMES, 2) if sides.get(a, 0) != sides.get(b, 0)]
    assert len(verdicts(NAMES, cuts, storeless, bridges)) < len(NAMES)


def first_to_run(leader, keepalives):
    """The controllers that run at the first tick at which any does."""
    elections = {name: Election(name) for name in keepalives}
    for tick in range(30):
        running = [
            name
            for name, election in elections.items()
            if election.should_run(
                leader,
                {other: one for other, one in keepalives.items() if other != name}
                | (
                    {}
                    if tick or leader.controller in keepalives
                    else {leader.controller: ControllerKeepAlive("x")}
                ),
                NAMES,
                keepalives[name].draining,
            )
        ]
        if running:
            return running
    return []


def standing(names, unfit=()):
    return {
        name: ControllerKeepAlive(name, draining=name in unfit, unfit="why" * (name in unfit))
        for name in names
    }


@given(st.sets(st.sampled_from(NAMES), max_size=4))
def test_an_unfit_leader_gives_way_to_one_fit_controller_and_a_fit_one_to_none(unfit):
    expected = [min(set(NAMES) - unfit)] if "c1" in unfit else []
    assert first_to_run(Leader("c1", 1), standing(NAMES, unfit)) == expected


@given(st.sets(st.sampled_from(NAMES[1:])))
def test_a_dead_leader_is_followed_by_a_fit_controller_if_there_is_one(unfit):
    expected = min(set(NAMES[1:]) - unfit or unfit)
    assert first_to_run(Leader("c1", 1), standing(NAMES[1:], unfit)) == [expected]


@given(
    st.integers(0, 1 << 62),
    st.integers(0, 1 << 62),
    st.lists(st.integers(1, (1 << 32) - 1), min_size=2, unique=True),
)
def test_an_epoch_is_later_than_the_last_and_only_its_owners(last, another, addresses):
    epoch = after(last, addresses[0])
    assert epoch > last and owner_of(epoch) == addresses[0]
    assert epoch != after(another, addresses[1])
