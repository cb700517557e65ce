from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.edge import signals
from lazyctrl.edge.core import Edge
from lazyctrl.edge.headless import requests as timing
from lazyctrl.edge.headless import way_round
from lazyctrl.edge.hosts.ports import Limits, Port
from lazyctrl.wire.addresses import pack_addresses
from lazyctrl.wire.layout import Context, Flag, Reason
from lazyctrl.wire.links import messages as m
from support.overlay_parts import drain, mac

COPY = Context(1, 1, Reason.ROUTE, Flag.AGENT.bit)
BYPASSED = COPY._replace(flags=COPY.flags | Flag.BYPASSED.bit)


class Rig:
    """An edge whose two tenants are also on edges 2 and 3. Edge 2 has every host that is asked for."""

    def __init__(self, confirms=True):
        self.edge = edge = Edge(1, Limits(), 1)
        self.now, self.checks, self.sent, self.questions = 0.0, [], [], []
        edge.set_ports([Port("a", 1, 1), Port("b", 2, 2)], 0)
        everyone = pack_addresses((1, 2, 3))
        assignment = m.Assignment(m.Settings(), (1,), confirms=confirms)
        for message in (m.Welcome(quiet=8), assignment, m.Tenants({1: everyone, 2: everyone})):
            edge.from_central(message, 0)
        edge.switch.set_up(True, 0)
        self.carry_out()

    def carry_out(self, commits=True):
        edge = self.edge
        edge.settle(self.now)
        if commits:
            edge.committed(edge.switch.generation)
        for signal, *_ in drain(edge.outbox.datagrams):
            if isinstance(signal, signals.WhoHas):
                self.questions.append(signal)
                edge.signal(2, signals.Has(signal.tenant, signal.mac, True), self.now)
        for inject in drain(edge.outbox.injects):
            (self.checks if inject.reason == Reason.CHECK else self.sent).append(inject.frame.data)

    def wait(self, moments, commits=True, each=0.025):
        for _ in range(moments):
            self.now += each + 1e-9
            self.edge.timers.expire(self.now)
            self.carry_out(commits)

    def request(self, number, context=COPY):
        self.edge.packet(context, frame(number), self.now)
        self.carry_out()

    def answer(self, data, tenant=1):
        self.edge.packet(Context(1, tenant, Reason.ANSWERED), data, self.now)
        self.carry_out()


def frame(number):
    return mac(number) + mac(1) + bytes(50)


def test_an_answered_request_costs_central_nothing_more():
    rig = Rig()
    rig.request(5)
    rig.answer(frame(5))
    rig.wait(20)
    assert (rig.checks, rig.sent, rig.edge.requests.headless) == ([], [], False)


def test_of_the_requests_that_a_live_central_has_missed_only_a_quiet_tenants_go_round_it():
    rig = Rig()
    for number in range(timing.FEW + 1):
        rig.request(100 + number)
    for number in (5, 6):
        rig.request(number, COPY._replace(in_port=2, tenant=2))
    rig.wait(timing.CHECK_AFTER)
    rig.answer(*rig.checks, tenant=0)
    rig.answer(frame(6), tenant=2)  # on its own lane, which the check's has overtaken
    rig.wait(20)
    assert (len(rig.checks), rig.sent, rig.edge.requests.headless) == (1, [frame(5)], False)


def test_a_copy_outlasts_a_stall_of_the_switch():
    rig = Rig()
    rig.request(5)
    rig.edge.switch.set_up(False, rig.now)
    rig.wait(timing.SWITCH_STALL // 2)
    rig.edge.switch.set_up(True, rig.now)
    rig.wait(20)
    assert rig.sent == [frame(5)]


def test_a_check_that_a_restart_of_central_has_lost_is_no_reason_to_go_headless():
    rig = Rig()
    rig.edge.control.lost()
    rig.edge.tick(rig.now)
    rig.wait(1)
    rig.edge.control.heard(rig.now)
    rig.wait(20)
    assert (len(rig.checks), rig.edge.requests.headless) == (1, False)


def test_a_copy_goes_round_only_once_the_switch_drops_late_answers_and_ahead_of_later_frames():
    rig = Rig()
    rig.request(5)
    rig.wait(20, commits=False)
    assert (rig.edge.requests.headless, rig.sent) == (True, [])
    rig.request(6, BYPASSED)
    rig.wait(timing.DRAINED_AFTER)
    assert rig.sent == [frame(5), frame(6)]


def test_a_stall_of_the_agents_own_is_not_taken_for_centrals():
    rig = Rig()
    rig.request(5)
    rig.wait(1, each=10)
    rig.answer(frame(5))
    rig.wait(20)
    assert not rig.edge.requests.headless


def test_only_a_prompt_answer_to_the_latest_check_ends_the_spell():
    rig = Rig()
    rig.request(5)
    rig.wait(60)
    outcomes = []
    for stale, delay in ((True, 0), (False, 10), (False, 0)):
        rig.edge.tick(rig.now)
        rig.wait(delay)
        rig.carry_out()
        rig.answer(rig.checks[-1 - stale], tenant=0)
        outcomes.append(rig.edge.requests.headless)
    assert (outcomes, rig.edge.cache.corrections) == ([True, True, False], {})


def test_a_central_of_an_earlier_release_is_away_while_the_control_link_is():
    rig, states = Rig(confirms=False), []
    for event in (rig.edge.control.lost, lambda: rig.edge.control.heard(0)):
        event()
        rig.edge.tick(0)
        rig.carry_out()
        states.append(rig.edge.requests.headless)
    assert (states, rig.checks) == ([True, False], [])


def test_a_tenant_that_asks_for_hosts_without_end_spends_only_its_own_budget(monkeypatch):
    monkeypatch.setattr(way_round, "COPIES_PER_SECOND", 10)
    rig = Rig()
    for number in range(100):
        rig.request(100 + number, BYPASSED)
    rig.request(5, BYPASSED._replace(in_port=2, tenant=2))
    assert [one.tenant for one in rig.questions] == [1] * 10 + [2]


@given(st.lists(st.sampled_from(["request", "request", "answer", "wait", "wait"]), max_size=40))
def test_each_frame_goes_once_either_by_central_or_round_it(events):
    """Central answers in order, as slowly as the events say, and at last not at all."""
    rig, queue, by_central, asked = Rig(), [], [], []
    for event in events:
        queue += [(check, 0) for check in drain(rig.checks)]
        if event == "request":
            asked.append(frame(100 + len(asked)))
            headless = rig.edge.requests.headless
            queue += [(asked[-1], 1)] * (not headless)
            rig.request(99 + len(asked), BYPASSED if headless else COPY)
        elif event == "wait":
            rig.wait(1)
        elif queue:
            data, tenant = queue.pop(0)
            if not (tenant and rig.edge.requests.headless):
                by_central += [data] * tenant
                rig.answer(data, tenant)
    rig.wait(20)
    assert sorted(by_central + rig.sent) == asked
