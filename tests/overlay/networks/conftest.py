import pytest

from support.labs import KINDS, running, tidy
from support.networks.declaring import unplug_all


@pytest.fixture(scope="package", params=KINDS)
def shared_lab(request):
    with running([["e1", "e2"], ["e3"]], request.param) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    """e1 is in a group with e2, and e3 is outside it."""
    yield shared_lab
    unplug_all(shared_lab)
    tidy(shared_lab)
