import pytest

from support.labs import KINDS, running, tidy


@pytest.fixture(scope="package", params=KINDS)
def gfib(request):
    return request.param


@pytest.fixture(scope="package")
def shared_lab(gfib):
    with running([["e1", "e2", "e3"], ["e4", "e5"]], gfib) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    """Two groups, e1 to e3 and e4 to e5. Each test ends with all views and tables checked from scratch."""
    yield shared_lab
    tidy(shared_lab)
