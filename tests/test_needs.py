"""The markers by which `scripts/test --quick` chooses."""

import contextlib

import pytest

from support import browser
from support.labs import fresh_number, running
from support.needs import needs, reached_from


class Site:
    def start(self):
        return [running([[name]]) for name in ("e1", "e2")]


@contextlib.contextmanager
def page():
    with browser.chromium() as opened:
        yield opened


def recursive():
    return fresh_number() or recursive()


@pytest.fixture
@needs("browser")
def declared():
    pass


@pytest.fixture
def indirect(declared):
    pass


def test_a_need_is_found_through_classes_modules_and_decorators():
    starts = (globals()[name] for name in ("Site", "page", "recursive"))  # naming them would mark this test
    assert list(map(reached_from, starts)) == [{"root", "patched_switch"}, {"browser"}, set()]


def test_a_test_is_marked_by_the_fixtures_of_its_fixtures(request, indirect):
    assert [marker.name for marker in request.node.iter_markers()] == ["browser"]
