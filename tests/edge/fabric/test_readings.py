import pytest

from lazyctrl.flowsets import Fabric, Subnet
from support.fabrics import Agent, plan_for

TREE = Fabric.fat_tree(4)


def rates(period, sent_by, readings):
    """To one edge, as the agent finds them from counters that are updated once in each period."""
    agent = Agent("e0-0", plan_for(TREE, Subnet.whole(TREE)))
    own = agent.flow_sets
    number = own.table_number("to:e3-0") << 8
    own.create(number, 0)
    for reading in range(1, readings + 1):
        now = 0.6 * reading
        count = int(sent_by((now + 1e-6) // period * period) / 8)
        own.read({number: count}, {agent.plan.addresses["e3-0"]: count}, now)
        yield own.rates.get("e3-0", 0), sum(one.rate for one in own.scheduler.flow_sets())


@pytest.mark.parametrize("period", [0.5, 0.53, 0.75])
def test_a_steady_rate_is_read_as_steady_though_the_counters_move_in_steps(period):
    for found in list(rates(period, lambda now: 1e6 * now, 40))[12:]:
        assert found == pytest.approx((1e6, 1e6), rel=0.12)


def test_a_load_that_ends_is_seen_to():
    assert max(list(rates(0.5, lambda now: 1e6 * min(now, 6), 18))[-1]) < 3e4
