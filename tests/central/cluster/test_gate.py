"""Two controllers' gates on one stream of packet-ins, whatever the batches and whichever markers are lost."""

import random

from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.central.cluster.gate import Gate, State, marker

TOKEN = bytes(range(16))


class Controller:
    def __init__(self, chance):
        self.gate, self.queue, self.answered, self._chance = Gate(), [], [], chance

    def take(self, packet_ins):
        self.answered += [int.from_bytes(one) for one in packet_ins if len(one) == 4]

    def read(self, everything=False):
        while self.queue and (everything or self._chance.random() < 0.5):
            size = self._chance.randint(1, len(self.queue))
            batch, self.queue = self.queue[:size], self.queue[size:]
            self.take(self.gate.feed(batch))


def migrate(chance, eager, losses):
    old, new, numbers = Controller(chance), Controller(chance), iter(range(10**6))

    def traffic(*listeners):
        for _ in range(chance.randint(0, 4)):
            packet_in = next(numbers).to_bytes(4)
            for listener in listeners:
                listener.queue.append(packet_in)
        for listener in listeners:
            listener.read()

    old.gate.release()
    traffic(old)
    new.gate.arrive(TOKEN, eager)
    traffic(old, new)
    least = 0
    for attempt, (to_old, to_new) in enumerate([*losses, (True, True)]):
        if old.gate.state is not State.LEAVING:
            old.take(old.gate.leave(TOKEN, least))
        for listener, arrives in ((old, to_old), (new, to_new)):
            listener.queue += [marker(TOKEN, attempt)] * arrives
        traffic(old, new)
        old.read(everything=attempt == len(losses))
        if old.gate.cut is not None:
            new.read(everything=True)  # its barrier
            if new.gate.cut_at(old.gate.cut):
                break
            least = old.gate.cut + 1
    else:  # the last marker is still among what the old master had held
        old.take(old.gate.leave(TOKEN, len(losses)))
        assert new.gate.cut_at(old.gate.cut)
    traffic(old, new)
    new.take(new.gate.release())
    old.gate.shut()
    traffic(old, new)
    for each in (old, new):
        each.read(everything=True)
    return old.answered + new.answered, next(numbers)


@given(st.builds(random.Random, st.integers()), st.lists(st.tuples(st.booleans(), st.booleans()), max_size=5))
def test_each_packet_in_is_answered_once_and_in_order(chance, losses):
    answered, sent = migrate(chance, False, losses)
    assert answered == list(range(sent))


@given(
    st.builds(random.Random, st.integers()),
    st.lists(st.sampled_from([(False, False), (True, True)]), max_size=3),
)
def test_the_performance_configuration_answers_each_once_when_both_see_the_same_markers(chance, losses):
    answered, sent = migrate(chance, True, losses)
    assert answered == list(range(sent))


def test_a_marker_of_another_migration_cuts_nothing():
    gate = Gate()
    gate.leave(TOKEN)
    stream = [marker(bytes(16), 0), b"next"]
    assert (gate.feed(stream), gate.cut) == (stream, None)
