from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.wire.timers import Timers


@given(st.lists(st.integers(0, 9)), st.integers(0, 9))
def test_what_is_due_runs_by_deadline_and_then_in_the_order_set(deadlines, now):
    timers, ran = Timers(), []
    for entry in enumerate(deadlines):
        timers.at(entry[1], lambda _, entry=entry: ran.append(entry))
    timers.expire(now)
    assert ran == sorted((one for one in enumerate(deadlines) if one[1] <= now), key=lambda one: one[1])
    assert timers.deadline() == min((deadline for deadline in deadlines if deadline > now), default=None)
