"""A Vagrant lab with two controllers, and etcd on a machine of its own."""

import pytest

from support.labs import all_answer


def test_both_controllers_serve_and_the_hosts_reach_each_other(lab, run):
    assert {one["name"] for one in run("status")["controllers"] if one["up"]} == {"c1", "c2"}
    assert all_answer(lab)


@pytest.mark.parametrize("fault", ["crash", "pause", "partition"])
def test_a_failed_controller_is_replaced(run, fault):
    assert run("drill", f"controller-{fault}")["passed"]
