import random
from collections import Counter

import pytest

from lazyctrl.edge.forwarding import bounces as limits
from lazyctrl.edge.forwarding.bounces import Bounces
from lazyctrl.edge.forwarding.cache import OUTSIDE, Cache
from lazyctrl.edge.group.filters import Filters
from lazyctrl.edge.outbox import Frame, Outbox
from lazyctrl.wire.layout import Table
from lazyctrl.wire.timers import Timers
from support.overlay_parts import advert, drain, mac

HOST = 1, mac(9)
PEERS = range(2, 7)


class Sender:
    """An edge whose frames, bounces, questions and answers stay `under_way` until they are picked."""

    def __init__(self, matching, owner):
        self.owner = owner  # OUTSIDE where only central knows the way
        self.filters, self.cache, self.outbox, self.timers = Filters(), Cache(), Outbox(), Timers()
        self.filters.follow(PEERS, (), 0)
        self.filters.take([advert(peer, hosts=(9,) * (peer in matching)) for peer in PEERS], 0)
        self.bounces = Bounces(self.filters, self.cache, self.outbox, self.timers)
        self.under_way, self.sent, self.arrived, self.now = [], Counter(), Counter(), 0.0

    def send(self, payload):
        frame = Frame(mac(9) + mac(1) + bytes((8, 0, payload)), 1, 1)
        self.sent[frame] += 1
        peers = self.cache.miss(self.filters.gfib, HOST, b"")
        self.arrived[frame] += not peers
        self.tunnel(frame, peers)

    def tunnel(self, frame, peers):
        for peer in peers:
            if peer == self.owner:
                self.arrived[frame] += 1
            else:
                self.under_way.append((self.bounces.bounced, frame, peer))

    def step(self, place=0):
        action, *arguments = self.under_way.pop(place)
        action(*arguments, self.now)
        self.carry_out()

    def wait(self, seconds):
        self.now += seconds
        self.timers.expire(self.now)
        self.carry_out()

    def carry_out(self):
        for inject in drain(self.outbox.injects):
            self.arrived[inject.frame] += inject.table == Table.PUNT
            self.tunnel(inject.frame, inject.peers)
        for _, peers, _ in drain(self.outbox.datagrams):
            self.under_way += [(self.bounces.answered, HOST, peer, peer == self.owner) for peer in peers]

    def interleave(self, rng, frames):
        while frames or self.under_way:
            if frames and (not self.under_way or rng.random() < 0.3):
                self.send(rng.randrange(3))  # so some frames are the same byte for byte
                frames -= 1
            else:
                self.step(rng.randrange(len(self.under_way)))


def drawn(seed):
    rng = random.Random(seed)
    matching = rng.sample(PEERS, rng.randint(1, 4))
    return rng, matching, Sender(matching, rng.choice([OUTSIDE, *matching]))


def test_each_frame_arrives_once_under_any_interleaving():
    for seed in range(500):
        rng, matching, sender = drawn(seed)
        sender.interleave(rng, rng.randint(1, 8))
        assert sender.arrived == sender.sent, seed
        assert sender.cache.corrections == ({} if matching == [sender.owner] else {HOST: sender.owner}), seed


def test_each_frame_arrives_once_while_guests_come():
    def welcome(sender, guest, now):
        sender.filters.set_on_demand(sender.filters.on_demand | {guest}, now)
        sender.filters.take([advert(guest, hosts=(9,))], now)
        sender.cache.refresh(sender.filters.gfib)
        sender.bounces.recheck([guest])

    for seed in range(500):
        rng = random.Random(seed)
        guests = rng.sample(range(10, 14), rng.randint(1, 3))
        matching = rng.sample(PEERS, rng.randint(0, 2))
        sender = Sender(matching, rng.choice([*guests, *matching]))
        sender.under_way += [(welcome, sender, guest) for guest in guests]
        sender.interleave(rng, rng.randint(1, 8))
        assert sender.arrived == sender.sent, seed


@pytest.mark.parametrize("pause", [0, 2 * limits.LINGER])
def test_each_frame_arrives_once_after_a_corrected_host_has_moved(pause):
    for seed in range(300):
        rng, matching, sender = drawn(seed)
        sender.interleave(rng, 3)
        sender.wait(pause)
        if sender.owner != OUTSIDE:
            sender.owner = rng.choice([OUTSIDE, *matching])
        sender.interleave(rng, 5)
        assert sender.arrived == sender.sent, seed


def test_a_frame_goes_to_central_when_the_other_peers_never_answer():
    sender = Sender({2, 3}, OUTSIDE)
    sender.send(0)
    sender.step()
    for _ in range(limits.ATTEMPTS):
        assert not +sender.arrived
        sender.wait(limits.ASK_AGAIN)
    assert sender.arrived == sender.sent


def test_a_correction_follows_a_host_that_comes_to_the_peer_that_had_only_seemed_to_have_it():
    sender = Sender({2}, OUTSIDE)
    sender.interleave(random.Random(0), 1)
    sender.owner = 2
    sender.bounces.recheck([2])
    sender.carry_out()
    sender.step()
    assert sender.cache.corrections == {HOST: 2}


def test_a_correction_goes_with_the_last_filter_that_matched():
    sender = Sender({2}, OUTSIDE)
    sender.interleave(random.Random(0), 1)
    sender.filters.take([advert(2, version=2)], 0)
    sender.cache.refresh(sender.filters.gfib)
    assert len(sender.cache) == 0


def test_a_frame_that_bounces_again_where_central_has_sent_it_goes_back_to_central():
    """A new host's edge bounces its frames until the rule is in the switch."""
    sender = Sender(matching=(2,), owner=OUTSIDE)
    frame = Frame(mac(9) + mac(1) + bytes((8, 0, 0)), 1, 1)
    for bouncer in (2, 3):
        sender.bounces.bounced(frame, bouncer, 0)
    sender.bounces.answered(HOST, 2, False, 0)
    assert [one.origin for one in sender.outbox.injects if one.table == Table.PUNT] == [2, 3]
