import pytest

from lazyctrl.lab.waiting import wait_for
from support.labs import KINDS, running, tidy
from support.networks.declaring import unplug_all


@pytest.fixture(scope="package", params=KINDS)
def shared_lab(request):
    with running([["e1", "e2"], ["e3"]], request.param, gateways=["e2", "e3"]) as lab:
        yield lab


@pytest.fixture
def lab(shared_lab):
    """e1 is in a group with e2, and e3 is outside it. Those two are gateways. Nothing is declared."""
    yield shared_lab
    shared_lab.settle()
    unplug_all(shared_lab)
    wait_for(
        lambda: not any(one["owner"] for one in shared_lab.status(route="/ports")["ports"]), "the ports to go"
    )
    shared_lab.ask("/apply", declarations={}, prune=True, force=True)
    tidy(shared_lab)
