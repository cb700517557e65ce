import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.edge.pipeline.reconciler import Reconciler, cookie_of
from lazyctrl.edge.pipeline.rules import rule
from lazyctrl.edge.pipeline.tables import Cache, FlowSet, Lfib, Tunnel
from lazyctrl.wire.layout import FLOW_SET, PEER, TENANT, Table, destination
from lazyctrl.wire.openflow.actions import apply, output, set_field
from lazyctrl.wire.openflow.messages import Flow
from support.overlay_parts import FlowTable

RULES = st.dictionaries(st.integers(1, 6), st.integers(1, 3)).map(
    lambda ports: [rule(Lfib.HOST, TENANT(tenant), output(port)) for tenant, port in ports.items()]
)
SOME = [rule(Lfib.HOST, TENANT(tenant), output(1)) for tenant in (1, 2, 3)]
CENTRALS = Flow(Table.CENTRAL, 100, 5, destination(1, bytes(6)), apply(set_field(PEER, 5)), idle=60)


def flows_of(rules):
    return {Flow(one.table, one.priority, cookie_of(one), one.match, one.instructions) for one in rules}


def installed(rules, switch=None):
    switch = switch or FlowTable()
    reconciler = Reconciler(switch.dump())
    reconciler.want(rules)
    switch.apply(reconciler.changes())
    return reconciler, switch


def audit(reconciler, switch):
    wrong = reconciler.audit(reconciler.expected(), switch.dump())
    switch.apply(reconciler.changes())
    return wrong


@given(RULES, st.lists(RULES, max_size=4))
def test_each_change_sends_only_the_difference_and_reverting_restores_the_tables(first, others):
    reconciler, switch = installed(first)
    before = first
    for rules in (*others, first):
        reconciler.want(rules)
        assert switch.apply(reconciler.changes()) == len({one.match for one in set(rules) ^ set(before)})
        assert set(switch.dump()) == flows_of(rules)
        assert audit(reconciler, switch) == 0
        before = rules


@given(RULES, RULES)
def test_a_restart_sends_only_the_difference_and_leaves_centrals_tables_alone(old, new):
    _, switch = installed(old)
    switch.put(CENTRALS)
    reconciler = Reconciler(switch.dump())
    reconciler.want(new)
    assert switch.apply(reconciler.changes()) == len({one.match for one in set(old) ^ set(new)})
    assert audit(reconciler, switch) == 0
    assert set(switch.dump()) == flows_of(new) | {CENTRALS}


def test_single_rules_outlast_a_new_pipeline():
    reconciler, switch = installed(SOME)
    for port in (1, 2):
        reconciler.want_one("key", single := rule(Cache.LOOKUP, TENANT(1), output(port)))
        reconciler.want([])
        switch.apply(reconciler.changes())
        assert set(switch.dump()) == flows_of([single])
    reconciler.want_one("key", None)
    switch.apply(reconciler.changes())
    assert switch.dump() == []


def copy_to_the_front(switch):
    flows = [switch.dump()[0]._replace(match=TENANT(99)), *switch.dump()]
    switch.flows.clear()
    for flow in flows:
        switch.put(flow)


TAMPERINGS = {
    "wiped": lambda switch: switch.flows.clear(),
    "deleted": lambda switch: switch.flows.popitem(),
    "added": lambda switch: switch.put(Flow(0, 9, 0, b"")),
    "replaced": lambda switch: switch.put(switch.dump()[0]._replace(cookie=0, instructions=b"")),
    "modified": lambda switch: switch.put(switch.dump()[0]._replace(instructions=b"")),
    "copied with its cookie": copy_to_the_front,
    "copied to another match, and deleted": lambda switch: switch.put(
        switch.flows.popitem()[1]._replace(match=TENANT(99))
    ),
    "given a timeout": lambda switch: switch.put(switch.dump()[0]._replace(hard=9)),
    "central's, for all hosts": lambda switch: switch.put(CENTRALS._replace(match=TENANT(1))),
    "central's, with other actions": lambda switch: switch.put(
        CENTRALS._replace(instructions=apply(output(1)))
    ),
}


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("tampering", TAMPERINGS)
def test_one_audit_repairs_what_someone_else_has_done(tampering, restart):
    reconciler, switch = installed(SOME)
    TAMPERINGS[tampering](switch)
    if restart:
        reconciler, _ = installed(SOME, switch)
    assert audit(reconciler, switch) or restart
    assert set(switch.dump()) == flows_of(SOME)
    assert audit(reconciler, switch) == 0


def test_a_change_made_while_a_dump_is_under_way_is_no_damage():
    reconciler, switch = installed(SOME[:2])
    expected, dump = reconciler.expected(), switch.dump()
    reconciler.want(SOME[1:])
    switch.apply(reconciler.changes())
    assert (reconciler.audit(expected, dump), reconciler.changes()) == (0, [])


def test_a_switch_that_spells_actions_its_own_way_is_corrected_only_once():
    reconciler, switch = installed(SOME)
    wrong = []
    for _ in range(3):
        for flow in switch.dump():
            switch.put(flow._replace(instructions=b"its own way"))
        wrong.append(audit(reconciler, switch))
    assert wrong == [3, 0, 0]


def test_a_match_that_the_switch_writes_in_its_own_way_is_no_damage():
    reconciler, switch = installed([rule(Tunnel.SIGNAL, TENANT(1, 2**32 - 1) + PEER(2), output(1))])
    (flow,) = switch.dump()
    assert reconciler.audit(reconciler.expected(), [flow._replace(match=PEER(2) + TENANT(1))]) == 0


def test_changing_a_rules_actions_takes_one_message():
    reconciler = Reconciler(())
    for port in (1, 2):
        reconciler.want([rule(FlowSet.OWN_ROUTE, FLOW_SET(7), output(port))])
        assert len(reconciler.changes()) == 1
