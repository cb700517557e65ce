"""A Vagrant lab with two controllers, and etcd on a machine of its own."""

import pytest

from support.labs import all_answer


def test_both_controllers_serve_and_the_hosts_reach_each_other(lab, run):
    assert {one["name"] for one in run("status")["controllers"] if one["up"]} == {"c1", "c2"}
    assert all_answer(lab)


@pytest.mark.parametrize(
    "drill", ["controller-crash", "controller-pause", "controller-partition", "hot-spot"]
)
def test_a_drill_passes(run, drill):
    assert run("drill", drill)["passed"]
