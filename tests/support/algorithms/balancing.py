"""Problems for the balancing tests."""

from hypothesis import strategies as st

from lazyctrl.balancing import Controller, Problem, Switch


def problem_of(capacity=None, **loads):
    """problem_of(a=[5, 3], b=[]) has switches a0 and a1 on controller a. `capacity` may be a dict."""
    capacities = capacity if isinstance(capacity, dict) else dict.fromkeys(loads, capacity)
    return Problem(
        tuple(Controller(name, capacities[name]) for name in loads),
        tuple(Switch(f"{name}{n}", load, name) for name in loads for n, load in enumerate(loads[name])),
    )


def moves(problem, assignment):
    return {migration.switch: migration.target for migration in problem.migrations(assignment)}


@st.composite
def problems(draw, placed=False):
    """`placed` puts every switch on one of its candidates."""
    names = [f"c{n}" for n in range(draw(st.integers(1, 5)))]
    some = st.lists(st.sampled_from(names), min_size=1, unique=True).map(tuple)
    capacities = st.none() | st.floats(0.5, 500)
    controllers = tuple(Controller(name, draw(capacities), draw(st.none() | some)) for name in names)
    switches = []
    for n in range(draw(st.integers(0, 12))):
        candidates = draw(st.none() | some)
        home = draw(st.sampled_from(candidates or names) if placed else st.sampled_from([None, *names]))
        load = draw(st.integers(0, 9) | st.floats(0, 1000))
        rtt = draw(st.dictionaries(st.sampled_from(names), st.floats(0, 50), max_size=2))
        switches.append(Switch(f"s{n}", load, home, candidates, rtt))
    return Problem(controllers, tuple(switches))
