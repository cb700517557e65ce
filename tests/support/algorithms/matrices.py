"""Traffic matrices for the grouping tests."""

import numpy as np
from hypothesis import strategies as st

from lazyctrl.grouping import Matrix


def names_of(count):
    return [f"s{number}" for number in range(count)]


@st.composite
def matrices(draw, most=40):
    """Any shape, with hubs, isolated switches, and weights from vanishing to huge."""
    count = draw(st.integers(1, most))
    switch = st.integers(0, count - 1)
    weight = st.one_of(st.integers(0, 20), st.floats(0, 1e300))
    rows = draw(st.lists(st.tuples(st.one_of(switch, st.just(0)), switch, weight), max_size=4 * count))
    columns = ([row[part] for row in rows] for part in range(3))
    return Matrix.from_indices(names_of(count), *columns, directed=draw(st.booleans()))


def blocks(count, size):
    names = names_of(count)
    return [names[start : start + size] for start in range(0, count, size)]


def sample(teams, flows, seed=0, stray=0.0):
    """Counts of `flows` random flows, which stay inside their team but for the share `stray`."""
    random = np.random.default_rng(seed)
    names = names_of(sum(map(len, teams)))
    table = np.array([[int(name[1:]) for name in team] for team in teams])
    team = random.integers(len(teams), size=flows)
    other = np.where(random.random(flows) < stray, random.integers(len(teams), size=flows), team)
    sources, targets = (table[side, random.integers(table.shape[1], size=flows)] for side in (team, other))
    return Matrix.from_indices(names, sources, targets, np.ones(flows))


def shuffled_blocks(count, size, seed=0):
    names = np.random.default_rng(seed).permutation(names_of(count)).tolist()
    return [names[start : start + size] for start in range(0, count, size)]


def as_sets(groups):
    return set(map(frozenset, groups))


def assert_allowed(grouping, names, limit, filters=None):
    assert sorted(name for members in grouping.groups for name in members) == sorted(names)
    for members in grouping.groups:
        assert 1 <= len(members) <= limit
        for name in members:
            guests = grouping.guests.get(name, ())
            assert set(guests).isdisjoint(members)
            if filters is None:
                assert not guests
            else:
                most = filters if isinstance(filters, int) else filters.get(name, limit - 1)
                assert len(members) - 1 + len(guests) <= most
