"""Labs whose first edge runs libvirt, Docker and Podman. scripts/test-guests installs what they need."""

import pytest

from support.labs import KINDS, running, tidy
from support.networks.containers import make_folders_private


@pytest.fixture(scope="package", params=KINDS)
def gfib(request):
    return request.param


@pytest.fixture(scope="package")
def shared_lab(gfib):
    with running([["e1", "e2"], ["e3"]], gfib) as lab:
        make_folders_private(lab)
        yield lab


@pytest.fixture
def lab(shared_lab):
    """e1 is in a group with e2, and e3 is outside it."""
    yield shared_lab
    tidy(shared_lab)
