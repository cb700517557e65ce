"""The power sequence against edges that lag, on a model of the fabric."""

from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.central.fabric.power import FabricConfig, Order, Power, locate
from lazyctrl.flowsets import Fabric, Subnet, SubnetPolicy
from lazyctrl.wire.links.messages import FabricReport

FABRIC = Fabric.fat_tree(4, 100.0)
ADDRESSES = {edge: place for place, edge in enumerate(FABRIC.edges, 1)}
CONFIG = FabricConfig(FABRIC, "198.19.0.0/17", SubnetPolicy(hold=0.5, redundancy=1))

moments = st.tuples(
    st.sampled_from([0, 0, 30, 150]), st.sets(st.sampled_from(FABRIC.edges), max_size=2), st.booleans()
)


@given(st.lists(moments, max_size=40))
def test_no_switch_is_ever_off_while_an_edge_may_use_it(story):
    power, lit, now = Power(CONFIG, 0.0), set(), 0.0
    used = dict.fromkeys(FABRIC.edges, frozenset())  # by the flow-sets of each edge
    reports = {}
    for rate, lagging, driver_works in [*story, *[(0, (), True)] * 20]:
        now += 0.5
        order = power.step(ADDRESSES, reports, (), now)
        if order is not None:
            lit = (
                lit | order.switches
                if order.on and driver_works
                else lit - order.switches
                if not order.on
                else lit
            )
            power.done(order, driver_works)
        plan = power.plan
        for edge in set(FABRIC.edges).difference(lagging):
            subnet = plan.subnet.switches if plan.subnet else used[edge]
            drained = used[edge] <= subnet or (edge in reports and reports[edge].epoch == plan.epoch)
            used[edge] = subnet if drained else used[edge] | subnet
            far = FABRIC.edges[-1 - FABRIC.edges.index(edge)]
            reports[edge] = FabricReport(plan.epoch, True, drained, {far: rate})
        assert set().union(*used.values()) <= lit
    assert lit == {"a0-0", "a1-0", "a2-0", "a3-0", "c0-0"}


def test_new_routes_are_offered_only_once_checked_and_a_silent_edge_keeps_the_power_on():
    power = Power(CONFIG, 0.0)
    whole = Subnet.whole(FABRIC)
    assert power.step(ADDRESSES, {}, (), 0.0) == Order(True, whole.switches)
    power.done(Order(True, whole.switches), worked=True)
    for now in (0.1, 0.2):
        power.step(ADDRESSES, {}, (), now)
        assert (power.plan.subnet, power.plan.trial) == (None, whole)
    for now in range(1, 30):
        reports = dict.fromkeys(FABRIC.edges[1:], FabricReport(power.plan.epoch, True, True))
        assert power.step(ADDRESSES, reports, (), now) is None
    orders = [power.step(ADDRESSES, reports, FABRIC.edges[:1], now) for now in (30, 32)]
    assert len(orders[1].switches) == 7


@given(st.sampled_from(sorted(FABRIC.links)))
def test_one_dead_link_is_found_from_the_routes_that_it_kills(link):
    reports = {}
    for edge in FABRIC.edges:
        paths = [(egress, route) for egress in FABRIC.edges for route in FABRIC.routes(edge, egress)]
        dead = tuple(path for path in paths if link in FABRIC.path_links(edge, *path))
        reports[edge] = FabricReport(1, True, True, dead=dead, alive=tuple(set(paths) - set(dead)))
    assert locate(FABRIC, reports).links == {link}
