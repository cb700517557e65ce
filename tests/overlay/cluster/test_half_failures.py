"""Controllers that live on without etcd, the edges or their peers. `lazyctrl drill` times these."""

import pytest

from lazyctrl.lab.drills.cluster import cluster_spec
from lazyctrl.lab.drills.frame import perform
from lazyctrl.lab.drills.half_failures import DRILLS
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.layout import API_PORT
from support.descriptions import scrape
from support.labs import running_spec


@pytest.fixture(scope="module")
def lab():
    spec = cluster_spec()
    spec.central_flags += ["--misses", "10"]
    with running_spec(spec) as lab:
        yield lab


def test_an_unfit_controller_says_why_everywhere_and_gets_no_edge(lab):
    leader = lab.status()["leader"]
    victim = next(name for name in lab.spec.controllers if name != leader)

    def cause():
        return next(one.get("unfit") for one in lab.status(leader)["controllers"] if one["name"] == victim)

    def is_in_metrics():
        keys = scrape(lab, lab.status(leader)["leader"], API_PORT)
        return any({"controller_unfit", victim} <= set(key) and "etcd" in str(key) for key in keys)

    with lab.cut(victim, lab.spec.etcd_nodes()):
        assert "etcd does not answer" in wait_for(cause, "the verdict")
        with pytest.raises(OSError, match="unfit: etcd does not answer"):
            lab.status(victim, "/readyz")
        assert scrape(lab, victim, API_PORT)["fit"] == 0
        wait_for(is_in_metrics, "the leader's metric")
        assert "is unfit, and gives up its roles: etcd" in lab.sandbox.log(victim, "central").read_text()
        with pytest.raises(OSError, match=f"{victim} is unfit"):
            lab.ask("/migrate", edge="e1", controller=victim)
    wait_for(lambda: lab.status(victim, "/readyz") and not cause(), "it to be fit again")


@pytest.mark.parametrize("name", DRILLS)
def test_the_drill_ends_as_it_should(lab, name):
    assert perform(name, DRILLS[name], lab).faults == []
