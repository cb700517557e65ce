"""A Vagrant lab whose machines have installed the packages, and built LazyCtrl from the checkout."""

from support.labs import all_answer


def test_each_machine_has_built_the_checkout(lab):
    for machine in lab.spec.machines():
        assert "@ file:///srv/lazyctrl/checkout" in lab.exec(machine, lab.python, "-m", "pip", "freeze")
        assert lab.exec(machine, "find", "/opt/lazyctrl", "-path", "*/lazyctrl/grouping/*.so")


def test_the_hosts_reach_each_other_and_central_knows_them(lab, run):
    assert all_answer(lab)
    lab.check_tables()
    assert [edge["hosts"] for edge in run("status")["edges"]] == [2]
