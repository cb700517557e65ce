import math
from collections import Counter

from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.wire.budgets import Bucket, Buckets, Quota


def test_a_bucket_allows_its_burst_and_then_its_rate():
    bucket = Bucket(rate=2, burst=5)
    assert [sum(bucket.take(now) for _ in range(20)) for now in (100, 101, 101.25, 101.5, 900)] == [
        5,
        2,
        0,
        1,
        5,
    ]


@given(st.lists(st.tuples(st.integers(0, 200), st.sampled_from([0, 0, 0.01, 1])), max_size=400))
def test_dropping_full_buckets_changes_no_answer(events):
    buckets, model, now = Buckets(2), {}, 100.0
    for key, pause in events:
        now += pause
        assert buckets.take(key, 1, now) == model.setdefault(key, Bucket(1, 2)).take(now)


@given(st.lists(st.tuples(st.integers(1, 5), st.integers(-3, 9)), max_size=200))
def test_each_tenant_gets_an_equal_share_and_the_table_stays_bounded(steps):
    quota, used = Quota(60), Counter()
    for tenant, amount in steps:
        if amount < 0:
            quota.add(tenant, amount := max(amount, -used[tenant]))
        elif not quota.take(tenant, amount):
            assert used[tenant] + amount > 60 // 5 and used.total() + amount > 60
            continue
        used[tenant] += amount
        assert quota.total == used.total() <= 60 * (1 + math.log(5))
