from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.bloom import MAX_BYTES, BloomFilter, GroupFib
from lazyctrl.edge.forwarding.gfib_rules import filter_rules
from lazyctrl.edge.pipeline.reconciler import Reconciler
from lazyctrl.wire.layout import PEER, TENANT, Flag, Table


@given(
    st.dictionaries(st.integers(1000, 1100), st.sets(st.integers(1, 3)), min_size=1, max_size=80),
    st.sets(st.integers(1000, 1100)),
    st.sampled_from([1, MAX_BYTES // 3, MAX_BYTES]),
)
def test_a_tenant_meets_just_its_peers_filters_with_guests_last_in_rules_that_fit(tenants, guests, size):
    gfib = GroupFib(dict.fromkeys(tenants, BloomFilter(bytes(size), 1)), tenants, guests)
    rules = list(filter_rules(gfib, [1, 2]))
    steps = {(one.table, one.match): one.instructions for one in rules}

    def named(instructions):
        return [peer for peer in tenants if PEER(peer) in instructions]

    for tenant in (1, 2):
        parts = steps.get((Table.GFIB, TENANT(tenant)), b"").partition(Flag.IN_TURN.raised())[::2]
        first, then = (
            sorted(peer for name in named(part) for peer in named(steps[Table.MATCHED, PEER(name)]))
            for part in parts
        )
        peers = set(gfib.of_tenant(tenant))
        assert (first, then) == (sorted(peers - guests), sorted(peers & guests))
    reconciler = Reconciler(())
    reconciler.want(rules)
    assert len(reconciler.changes()) == len(rules)
