"""Guests on demand, which are the default, on real bridges."""

import pytest

from lazyctrl.lab.waiting import wait_for
from support.labs import KINDS, Tap, answers, datagram, new_hosts, rarp, requests, rules, running, tidy

GROUPS = [["e1", "e2", "e3"], ["e4", "e5"]]


@pytest.fixture(scope="module", params=KINDS)
def network(request):
    with running(GROUPS, request.param) as lab:
        yield lab


@pytest.fixture
def lab(network):
    yield network
    tidy(network)


def arrives(lab, source, target, payload=b"one"):
    tap, frame = Tap(lab, target), datagram(source, target, payload)
    frame.payload.dst = "10.200.0.1"  # not the target's, so that it sends no reply
    Tap(lab, source).send(frame)
    tap.expect(frame)
    return tap.count(frame) == 1


def hold(lab, *pairs):
    """Each source's edge gets the filter of its target's."""
    lab.settle()
    for source, target in pairs:
        assert arrives(lab, source, target, b"first")
        wait_for(lambda: target.edge in lab.status(source.edge)["guests_on_demand"], "the guest")  # noqa: B023
    lab.settle()


def test_one_request_covers_all_of_the_far_edges_hosts_and_those_that_come_later(lab):
    source, *targets = new_hosts(lab, "e2", "e5", "e5", "e5")
    before = requests(lab)
    hold(lab, (source, targets[0]))
    targets += new_hosts(lab, "e5", tenant=source.tenant)
    lab.settle()
    assert all(arrives(lab, source, target) for target in targets)
    assert requests(lab) - before <= 1  # none, if an earlier test has brought the filter
    assert "e5" in next(one for one in lab.status()["edges"] if one["name"] == "e2")["guests_on_demand"]


def test_a_first_ping_brings_both_edges_each_others_filters(lab):
    one, other = new_hosts(lab, "e1", "e4")
    lab.settle()
    assert answers(lab, one, other.ip)
    wait_for(
        lambda: "e1" in lab.status("e4")["filters"] and "e4" in lab.status("e1")["filters"], "the guests"
    )


def test_an_update_comes_by_the_designated_switch_and_still_comes_if_that_hangs(lab):
    two, three, far = new_hosts(lab, "e2", "e3", "e5")
    hold(lab, (two, far), (three, far))
    designated = lab.status("e2")["designated"]
    assert designated == "e1"

    def in_step():
        return {lab.status(edge)["filters"]["e5"] for edge in ("e2", "e3")} == {
            lab.status("e5")["advert_version"]
        }

    with lab.freeze(designated, "agent"):
        (late,) = new_hosts(lab, "e5", tenant=far.tenant)
        wait_for(lambda: late.mac in str(lab.status(route="/hosts")) and in_step(), "the repair")
    lab.settle()


def test_a_guests_hosts_are_reached_with_central_down_even_after_the_agent_restarts(lab):
    source, first, second = new_hosts(lab, "e3", "e4", "e4")
    hold(lab, (source, first))
    state, version = lab.sandbox.folder / "e3/state/edge.json", lab.status("e4")["advert_version"]
    wait_for(lambda: str(version) in state.read_text(), "the state file")
    before = rules(lab, "e3", "table=51")
    with lab.stop("central"):
        with lab.stop("e3", "agent"):
            pass
        wait_for(lambda: lab.status("e3")["settled"], "the agent")
        assert arrives(lab, source, second) and rules(lab, "e3", "table=51") == before


def test_a_rule_of_centrals_for_a_host_that_has_moved_is_mended_by_its_first_bounce(lab):
    source, target = new_hosts(lab, "e5", "e3")
    hold(lab, (source, target))
    assert [rule for rule in rules(lab, "e5", "table=40") if target.mac in rule]
    moved = lab.move_host(target, "e2", announced=False)
    Tap(lab, moved).send(rarp(moved))
    lab.settle()
    assert all(arrives(lab, source, moved, payload) for payload in (b"two", b"three"))


@pytest.mark.parametrize("network", ["native"], indirect=True)
def test_an_edge_tests_only_the_filters_of_its_own_tenants(lab):
    (mine, _), (_,) = new_hosts(lab, "e1", "e2"), new_hosts(lab, "e3")
    lab.settle()
    (tried,) = rules(lab, "e1", "table=50")
    assert f"reg0={mine.tenant:#x}" in tried
    assert tried.count("resubmit") == "".join(rules(lab, "e1", "table=51")).count("filter=") == 1
