from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.wire.timers import Bucket, Timers


@given(st.lists(st.integers(0, 9)), st.integers(0, 9))
def test_what_is_due_runs_by_deadline_and_then_in_the_order_set(deadlines, now):
    timers, ran = Timers(), []
    for entry in enumerate(deadlines):
        timers.at(entry[1], lambda _, entry=entry: ran.append(entry))
    timers.expire(now)
    assert ran == sorted((one for one in enumerate(deadlines) if one[1] <= now), key=lambda one: one[1])
    assert timers.deadline() == min((deadline for deadline in deadlines if deadline > now), default=None)


def test_a_bucket_allows_its_burst_and_then_its_rate():
    bucket = Bucket(rate=2, burst=5)
    assert [sum(bucket.take(now) for _ in range(20)) for now in (100, 101, 101.25, 101.5, 900)] == [
        5,
        2,
        0,
        1,
        5,
    ]
