from lazyctrl.central.core import Central
from lazyctrl.central.group.config_pusher import PRELOAD_PATIENCE, ROLL_CALL
from lazyctrl.central.group.groups import Groups
from lazyctrl.wire.addresses import pack_addresses
from lazyctrl.wire.links import messages as m
from support.overlay_parts import advert, drain, identity, mac

APART, GUESTS = [["e1"], ["e2"]], {"e1": ["e2"]}


def told(central, now, kind):
    """What edge 1 is sent by this time."""
    central.timers.expire(now)
    central.settle(now)
    return [one for edge, one in drain(central.outbox.agents) if edge == 1 and isinstance(one, kind)]


def connected(*edges):
    central = Central(m.Settings(), 2, Groups(APART, GUESTS))
    for edge in edges:
        central.hello(m.Hello(identity(edge)), 0)
        central.from_agent(edge, m.Report(advert(edge), 1, None, (m.Host(1, mac(edge)),)))
    return central


def test_a_guests_filter_comes_with_the_seat_and_again_when_it_changes():
    central = connected(1, 2)
    assert told(central, 0, m.Assignment)[0].adverts == (advert(2),)
    central.from_agent(2, m.Report(advert(2, 2), 2, 1))
    assert told(central, 1, m.Adverts) == [m.Adverts((advert(2, 2),))]


def test_an_edge_loses_a_filter_only_after_rules_for_its_hosts_are_loaded_or_overdue():
    central = connected(1, 2)
    central.settle(0)
    central.outbox.clear()
    central.assigner.regroup(APART, {}, 1)
    assert told(central, 1, m.Assignment) == []
    assert central.outbox.barriers == [1] and mac(2) in central.outbox.bridges[0][1]
    assert told(central, 1 + PRELOAD_PATIENCE, m.Assignment)[0].guests == ()


def test_a_guest_that_changes_between_two_regroupings_that_cancel_out_is_not_missed():
    central = connected(1, 2)
    told(central, 0, m.Assignment)
    central.assigner.regroup(APART, {}, 1)
    central.settle(1)
    central.from_agent(2, m.Report(advert(2, 2), 2, 1))
    central.settle(1.1)
    central.assigner.regroup(APART, GUESTS, 1.2)
    central.pusher.preloaded(1)
    assert [one.adverts for one in told(central, 1.2, m.Assignment | m.Adverts)] == [(advert(2, 2),)]


def test_a_central_that_has_just_started_strikes_no_edge_off_the_roster():
    central = connected(1)
    assert told(central, 0, m.Roster) == [m.Roster(pack_addresses([1]))]
    assert told(central, ROLL_CALL, m.Roster) == [m.Roster(pack_addresses([1]), complete=True)]


def test_a_forgotten_edge_is_struck_off_at_once():
    central = connected(1, 2)
    told(central, 0, m.Roster)
    central.forget(2)
    assert told(central, 1, m.Roster) == [m.Roster(pack_addresses([1]), complete=True)]
