import pytest

from lazyctrl.edge.hosts.pacer import Pacer
from lazyctrl.wire.timers import Timers


@pytest.mark.parametrize(("addresses", "turns"), [(0, 500), (2048, 500), (8192, 125), (65_536, 50)])
def test_a_tenant_that_changes_all_the_time_has_fewer_turns_the_larger_it_is(addresses, turns):
    pacer = Pacer(Timers(), {1: addresses, 2: 0}.get)
    allowed = [pacer.allows([1], step / 100) for step in range(20_000)]
    assert sum(allowed[10_000:]) == pytest.approx(turns, abs=1)
    assert pacer.allows([2], 200)
