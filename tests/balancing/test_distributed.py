import random

import msgspec
import pytest
from msgspec.structs import replace

from lazyctrl.balancing import Message, Migration, Settings, Switch, make_peer
from lazyctrl.balancing.informing import crosses_segments
from lazyctrl.balancing.messages import Acc, Confirm, Help, Inform, Mig, Offer, Rej, Status, Verdict
from lazyctrl.balancing.network import Network
from support.algorithms.balancing import problem_of

BOTH = pytest.mark.parametrize("policy", ["lbdc-dm", "load-informing"])
FULL = Settings(high=1.0)


def network_of(policy, **loads):
    return Network(problem_of(1000, **loads), {name: make_peer(policy, name, 1000) for name in loads})


def load_on(network, name):
    return sum(switch.load for switch in network.switches.values() if switch.controller == name)


def scale(network, names, factor):
    for name in names:
        network.switches[name] = replace(network.switches[name], load=network.switches[name].load * factor)


def sent(actions, kind):
    return [(to, message) for to, message in actions.messages if isinstance(message, kind)]


def after_two_rounds(policy, switches, heard, settings=FULL):
    """Controller a, with a capacity of 100, and what it does in its second round with these switches."""
    machine, peers = make_peer(policy, "a", 100, settings), [message.sender for message in heard]
    machine.tick([], peers, -1)
    for message in heard:
        machine.receive(message, -1)
    machine.tick(switches, peers, 0)
    return machine, machine.tick(switches, peers, 1)


def own(*loads):
    return [Switch(f"s{n}", load, "a") for n, load in enumerate(loads)]


@BOTH
def test_a_hot_spot_is_relieved_at_its_second_measurement_and_a_spike_is_not(policy):
    network, hot = network_of(policy, a=[30] * 6, b=[30] * 6, c=[30] * 6), [f"a{n}" for n in range(6)]
    assert not any(network.round(now) for now in range(5))
    scale(network, hot, 6)
    assert not network.round(5)
    scale(network, hot, 1 / 6)
    assert not any(network.round(now) for now in range(6, 10))
    scale(network, hot, 6)
    network.round(10)
    network.round(11)
    assert max(load_on(network, name) for name in "abc") <= 800
    assert not any(network.round(now) for now in range(12, 30))


@BOTH
def test_trivial_load_moves_nothing(policy):
    network = network_of(policy, a=[10] * 6, b=[])
    assert not any(network.round(now) for now in range(20))


@BOTH
@pytest.mark.parametrize("seed", range(10))
def test_lost_messages_only_delay_the_relief(policy, seed):
    network, chance = network_of(policy, a=[100] * 12, b=[100] * 11, c=[], d=[50]), random.Random(seed)
    network.loses = lambda message: chance.random() < 0.3
    migrations = [migration for now in range(120) for migration in network.round(now)]
    assert max(load_on(network, name) for name in "abcd") <= 900
    assert len(migrations) <= 10


@BOTH
def test_load_goes_to_a_controller_that_joins_and_not_to_one_that_left(policy):
    network = network_of(policy, a=[100] * 6, gone=[])
    network.round(0)
    del network.machines["gone"]
    scale(network, list(network.switches), 2)
    assert not any(network.round(now) for now in range(1, 5))
    network.machines["new"] = make_peer(policy, "new", 1000)
    assert {move.target for now in range(5, 8) for move in network.round(now)} == {"new"}


@BOTH
def test_a_migration_that_failed_is_tried_again(policy):
    network = network_of(policy, a=[300] * 4, b=[])
    before, tries = dict(network.switches), []
    for now in range(10):
        tries += [now] if network.round(now) else []
        network.switches = dict(before)
    assert len(tries) >= 2
    assert tries[1] - tries[0] >= 3  # not while the first may still be under way


@BOTH
def test_every_message_survives_msgpack(policy):
    network, carried = network_of(policy, a=[700, 100, 100, 100, 100], b=[100], c=[400]), []
    network.loses = carried.append
    network.settle(1, 20)
    assert len({type(message) for message in carried}) >= 3
    for message in carried:
        assert msgspec.msgpack.decode(msgspec.msgpack.encode(message), type=Message) == message


@BOTH
@pytest.mark.parametrize("seed", range(10))
def test_late_repeated_and_reordered_messages_never_give_away_a_switch_wrongly(policy, seed):
    chance, names = random.Random(seed), ["a", "b", "c", "d"]
    machines = {name: make_peer(policy, name, 100) for name in names}
    switches = {f"s{n}": Switch(f"s{n}", 0, "a", ("a", *chance.sample(names[1:], 2))) for n in range(12)}
    in_flight, moved = [], 0
    for now in range(100):
        if now % 8 == 0:
            hot = chance.choice(names)
            switches = {k: replace(s, load=35 if s.controller == hot else 3) for k, s in switches.items()}
        restarted = chance.choice(names * 5 + [None] * 200)
        machines |= {restarted: make_peer(policy, restarted, 100)} if restarted else {}
        due = [
            (c, m.tick([s for s in switches.values() if s.controller == c], names, now))
            for c, m in machines.items()
        ]
        for step in range(60):
            for name, actions in due:
                in_flight += actions.messages * chance.choice([1, 1, 1, 2])
                for move in actions.migrations:
                    switch, moved = switches[move.switch], moved + 1
                    assert move.source == name == switch.controller
                    assert move.target in switch.candidates
                    switches[move.switch] = replace(switch, controller=move.target)
            due = []
            if in_flight and step < 59:
                to, message = in_flight.pop(chance.randrange(len(in_flight)))
                due = [(to, machines[to].receive(message, now + step / 100))]
    assert moved


def test_initialisation_claims_only_free_switches_in_reach():
    switches = [Switch("free", 1), Switch("far", 1, None, ("b",)), Switch("held", 1, "b")]
    assert make_peer("lbdc-di", "a", 1).tick(switches, ["b"], 0).migrations == [Migration("free", None, "a")]


def test_dm_asks_receiving_neighbors_before_idle_ones_and_migrates_only_on_confirm():
    heard = [
        Status("idle", 1, 100, "idle"),
        Status("b", 5, 100, "receiving"),
        Status("c", 9, 100, "receiving"),
    ]
    machine, actions = after_two_rounds("lbdc-dm", own(10, 30, 20), heard)
    assert sent(actions, Help) == [("b", Help("a", "s1", 30))]
    assert machine.receive(Rej("b", "s1", 0), 1).messages == [("c", Help("a", "s1", 30))]
    accepted = machine.receive(Acc("c", "s1"), 1)
    assert (accepted.messages, accepted.migrations) == ([("c", Mig("a", "s1"))], [])
    assert machine.receive(Confirm("c", "s1"), 1).migrations == [Migration("s1", "a", "c")]


def test_dm_ignores_a_confirm_that_arrives_after_a_pause():
    machine, _ = after_two_rounds("lbdc-dm", own(30, 30), [Status("b", 0, 100, "receiving")])
    assert sent(machine.receive(Acc("b", "s0"), 1), Mig)
    assert not machine.receive(Confirm("b", "s0"), 9).migrations


@pytest.mark.parametrize(("load", "other", "accepted"), [(20, 80, 4), (55, 45, 2), (90, 10, 0)])
def test_dm_fills_to_the_threshold_when_receiving_and_to_the_effluence_when_idle(load, other, accepted):
    machine, _ = after_two_rounds("lbdc-dm", own(load), [Status("b", other, 100, "idle")])
    replies = [machine.receive(Help("b", f"x{n}", 9), 1) for n in range(9)]
    assert sum(len(sent(reply, Acc)) for reply in replies) == accepted


def test_inhibition_lets_smaller_changes_through_near_the_threshold():
    assert not crosses_segments(25, 1, 100)
    assert crosses_segments(99, 97, 100)
    assert crosses_segments(97, 99, 100)
    assert sum(crosses_segments(load + 1, load, 100) for load in range(99)) == 6


def test_a_steady_load_is_told_only_to_refresh_it():
    machine = make_peer("load-informing", "a", 100)
    assert [now for now in range(7) if machine.tick(own(5 + now), ["b"], now).messages] == [0, 3, 6]


@pytest.mark.parametrize(
    ("rival", "acts"),
    [
        (Inform("b", 65, 50), False),  # the larger proportion, though the smaller load
        (Inform("b", 1100, 1000), True),
        (Inform("b", 240, 200), False),  # the same proportion, and the larger load
        (Inform("b", 65, 50, stuck=True), True),
    ],
)
def test_only_the_heaviest_overloaded_controller_acts(rival, acts):
    _, actions = after_two_rounds("load-informing", own(40, 40, 40), [rival, Inform("c", 0, 100)])
    assert bool(sent(actions, Offer)) == acts


def test_the_heaviest_switches_within_the_allowance_are_offered_until_under_the_threshold():
    _, actions = after_two_rounds("load-informing", own(45, 5, 25, 10, 48), [Inform("b", 50, 100)])
    assert sent(actions, Offer) == [("b", Offer("a", (("s2", 25), ("s3", 10))))]


@pytest.mark.parametrize(("rtt_weight", "target"), [(0.1, "roomy"), (0.9, "near")])
def test_the_target_is_chosen_by_headroom_and_round_trip_time(rtt_weight, target):
    switches = [Switch("s", 20, "a", rtt={"roomy": 20, "near": 1}), Switch("big", 90, "a")]
    heard = [Inform("roomy", 10, 100), Inform("near", 30, 100)]
    _, actions = after_two_rounds("load-informing", switches, heard, replace(FULL, rtt_weight=rtt_weight))
    assert [to for to, _ in sent(actions, Offer)] == [target]


def test_a_target_accepts_one_request_a_cycle():
    machine, _ = after_two_rounds("load-informing", own(1), [Inform("b", 0, 1), Inform("c", 0, 1)])

    def accepts(sender, load, now):
        return sent(machine.receive(Offer(sender, ((sender, load),)), now), Verdict)[0][1].accepted

    assert [accepts("b", 200, 1), accepts("b", 5, 1), accepts("c", 5, 1)] == [False, True, False]
    machine.tick(own(1), ["b", "c"], 2)
    assert accepts("c", 5, 2)
