"""Works out what a test needs from the helpers that it can reach, so that nobody has to mark it by hand."""

import functools
import inspect
from pathlib import Path
from types import CodeType

_TESTS = str(Path(__file__).resolve().parents[1])


def needs(marker):
    """Declares that every test which reaches this helper or fixture gets the marker."""

    def declare(function):
        inspect.unwrap(function).needs = marker
        return function

    return declare


def markers_of(item):
    """What the test's function, its fixtures and its parameters need."""
    definitions = item._fixtureinfo.name2fixturedefs.values()
    fixtures = [fixture.func for overrides in definitions for fixture in overrides]
    parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
    starts = filter(inspect.isfunction, [item.function, *fixtures, *parameters])
    return set().union(*map(reached_from, starts))


@functools.cache
def reached_from(start):
    """Follows global names through the code in tests/. Any mention counts as a call."""
    markers, seen, waiting = set(), set(), [start]
    while waiting:
        thing = waiting.pop()
        if id(thing) in seen:
            continue
        seen.add(id(thing))
        if inspect.isclass(thing):
            waiting += [*vars(thing).values(), *thing.__bases__] if _is_ours(thing) else []
        elif inspect.isfunction(thing) and _is_ours(function := inspect.unwrap(thing)):
            markers |= {function.needs} if hasattr(function, "needs") else set()
            names = _names(function.__code__)
            named = [function.__globals__[name] for name in names & function.__globals__.keys()]
            modules = [vars(one) for one in named if inspect.ismodule(one) and _is_ours(one)]
            waiting += named + [module[name] for module in modules for name in names & module.keys()]
    return markers


def _names(code):
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return set(code.co_names).union(*inner)


def _is_ours(thing):
    try:
        return inspect.getfile(thing).startswith(_TESTS)
    except (OSError, TypeError):  # built in
        return False
