from lazyctrl.edge.group.designated import Designated
from lazyctrl.edge.group.member import Member
from lazyctrl.edge.outbox import Outbox
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.tls.signer import Signer
from support.overlay_parts import advert, drain

OWN = advert(4)


def seated(group=(1, 2, 3, 4)):
    member = Member(4, outbox := Outbox())
    member.assign(m.Assignment(m.Settings(), group, ring=(3, 1)))
    for edge in (1, 2, 3):
        member.linked(edge)
        member.heard(edge, m.PeerKeepAlive())
    return member, outbox


def asked(member, outbox):
    member.subscribe(OWN)
    return [one for one in drain(outbox.up) if not isinstance(one[1], m.PeerKeepAlive)]


def test_a_member_subscribes_once_to_the_designated_switch_and_its_backup():
    member, outbox = seated()
    assert asked(member, outbox) == [(1, m.Subscribe(OWN, True)), (2, m.Subscribe(OWN, False))]
    assert asked(member, outbox) == []


def test_the_backup_takes_over_from_a_silent_designated_switch_until_it_returns():
    member, outbox = seated()
    asked(member, outbox)
    for _ in range(m.Settings().misses + 1):
        assert member.designated == 1
        member.tick()
        for edge in (2, 3):
            member.heard(edge, m.PeerKeepAlive())
    assert (member.relays, member.unheard()) == ((2, 3), (1,))
    assert asked(member, outbox) == [
        (1, m.Unsubscribe()),
        (2, m.Subscribe(OWN, True)),
        (3, m.Subscribe(OWN, False)),
    ]
    member.heard(1, m.PeerKeepAlive())
    assert member.relays == (1, 2)


def test_a_closed_link_hands_over_at_once_and_the_last_member_serves_itself():
    member, _ = seated()
    for edge in (1, 2, 3):
        member.unlinked(edge)
        assert member.designated == edge + 1


def test_a_relay_is_told_when_two_seats_in_a_row_leave_it_out():
    member, outbox = seated()
    asked(member, outbox)
    member.assign(m.Assignment(m.Settings(), (1, 2, 4), ring=(2, 1)))
    member.assign(m.Assignment(m.Settings(), (1, 3, 4), ring=(2, 1)))
    assert asked(member, outbox) == [
        (2, m.Unsubscribe()),
        (1, m.Subscribe(OWN, True)),
        (3, m.Subscribe(OWN, False)),
    ]


def test_state_goes_straight_to_central_while_the_designated_switch_cannot_pass_it_on():
    member, outbox = seated()
    asked(member, outbox)
    member.send_state(m.State())
    assert (drain(outbox.up), outbox.central) == ([(1, m.State())], [])
    member.heard(1, m.PeerKeepAlive(central=False))
    member.send_state(m.State())
    assert (outbox.up, outbox.central) == ([], [m.State()])
    assert member.ways_to_central() == [3]


def relaying(members):
    designated = Designated(outbox := Outbox())
    for edge in range(1, members + 1):
        designated.subscribe(advert(edge))
    outbox.clear()
    return designated, outbox


def test_a_newcomer_gets_all_adverts_and_all_get_its_own():
    designated, outbox = relaying(2)
    designated.subscribe(advert(3))
    news = m.Adverts((advert(3),))
    assert outbox.down == [(3, m.Adverts((advert(1), advert(2)))), (1, news), (2, news)]


def test_a_backup_relays_to_all_as_the_designated_switch_does():
    designated, outbox = relaying(3)
    designated.update(advert(1, 2), confirm=False)
    assert [edge for edge, _ in drain(outbox.down)] == [2, 3]


def test_an_advert_has_spread_when_each_member_has_applied_it_or_left():
    designated, outbox = relaying(3)
    designated.update(advert(1, 5), confirm=True)
    outbox.clear()
    designated.applied(2, m.Applied(1, 5))
    designated.applied(3, m.Applied(1, 4))
    assert outbox.down == []
    designated.unsubscribe(3)
    assert outbox.down == [(1, m.Spread(5))]


def test_only_a_members_own_state_is_passed_on_and_its_flows_are_summed():
    designated, outbox = relaying(2)
    own, foreign = (m.Report(advert(edge), 1, 0) for edge in (1, 2))
    designated.gather(1, m.State((own, foreign), {1: {2: 3}, 2: {1: 9}}))
    designated.gather(1, m.State(flows={1: {2: 4}}))
    for _ in range(2):
        designated.report_hosts()
        designated.report_flows()
    assert outbox.central == [m.State((own,)), m.State(flows={1: {2: 7}})]


def test_signed_counts_of_flows_go_in_one_batch_and_news_of_hosts_at_once_and_in_order():
    designated, outbox = relaying(2)
    states = m.State(flows={1: {2: 3}}), m.State(flows={2: {1: 3}}), m.State((m.Report(advert(1), 1, 0),))
    first, second, news = (Signer().seal(1, state).sealed[0] for state in states)
    for sealed in (first, second):
        designated.gather_sealed(sealed)
        designated.report_hosts()
    assert outbox.central == []
    designated.report_flows()
    for sealed in (first, news):
        designated.gather_sealed(sealed)
    designated.report_hosts()
    assert outbox.central == [m.State(sealed=(first, second)), m.State(sealed=(first, news))]
