from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.edge.neighbors import cascade as limits
from lazyctrl.edge.neighbors.cascade import Cascade, Scope
from lazyctrl.edge.outbox import Frame, Outbox
from lazyctrl.wire.layout import Reason
from lazyctrl.wire.timers import Timers
from support.overlay_parts import drain, ip, mac

REQUEST = Frame(b"\xff" * 6 + mac(1) + b"\x08\x06", 1, 1)
SCOPE = Scope(False, frozenset({2}), False, frozenset({2, 3}), frozenset({2, 3, 4}))
WAIT = 0.02


class Search:
    def __init__(self, scope=SCOPE):
        self.outbox, self.timers = Outbox(), Timers()
        self.cascade = Cascade(self.outbox, self.timers)
        self.cascade.solicit(REQUEST, ip(9), scope, WAIT, 0)

    def asked(self):
        injects = drain(self.outbox.injects)
        return ["central" if one.reason == Reason.RESOLVE else set(one.peers) for one in injects]

    def steps(self):
        yield from self.asked()
        while (deadline := self.timers.deadline()) is not None:
            self.timers.expire(deadline)
            yield from self.asked()


def test_the_search_widens_from_a_silent_owner_to_all_the_rest_in_one_step():
    search = Search()
    assert (search.asked(), search.timers.deadline()) == ([{2}], WAIT)
    search.timers.expire(WAIT)
    assert (search.asked(), search.timers.deadline()) == (["central", {3}], None)


def test_where_nothing_names_the_owner_all_are_asked_at_once_and_central_only_for_many():
    unnamed = SCOPE._replace(matching=frozenset())
    assert Search(unnamed).asked() == ["central", {2, 3}]
    assert Search(unnamed._replace(few=1)).asked() == [{2, 3, 4}]


def test_an_answer_ends_the_search():
    search = Search()
    search.cascade.answered(1, mac(1), ip(9))
    assert list(search.steps()) == [{2}]


def test_an_answer_in_another_tenant_does_not():
    search = Search()
    search.cascade.answered(2, mac(1), ip(9))
    assert "central" in list(search.steps())


def test_a_local_holder_gets_its_chance_before_any_other_edge_is_asked():
    assert Search(SCOPE._replace(local=True, matching=frozenset())).asked() == []


def test_a_repeat_of_an_unanswered_request_reaches_the_whole_tenant_without_central():
    search = Search()
    list(search.steps())
    search.cascade.solicit(REQUEST, ip(9), SCOPE, WAIT, 1.0)
    assert list(search.steps()) == [{2, 3, 4}]
    search.cascade.tick(WAIT, limits.REMEMBER)
    search.cascade.solicit(REQUEST, ip(9), SCOPE, WAIT, limits.REMEMBER)
    assert search.asked() == [{2}]


def test_when_the_one_edge_that_central_has_tried_is_silent_the_rest_are_asked():
    search, scope = Search(), SCOPE._replace(tenant=frozenset({2, 3, 4, 5, 6}))
    list(search.steps())
    search.cascade.steered(REQUEST, ip(9), scope, 5, WAIT, 1.0)
    assert search.asked() == []
    assert list(search.steps()) == [{4, 6}]
    search.cascade.steered(REQUEST, ip(9), scope, 5, WAIT, 2.0)
    search.cascade.answered(1, mac(1), ip(9))
    assert list(search.steps()) == []


def test_a_tenant_that_has_filled_the_table_of_searches_leaves_another_its_share(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SEARCHES", 2)
    search = Search()
    search.cascade.solicit(REQUEST, ip(10), SCOPE, WAIT, 0)
    search.cascade.solicit(REQUEST._replace(tenant=2), ip(10), SCOPE, WAIT, 0)
    assert search.asked() == [{2}, {2}, {2}]


def test_past_the_limit_of_searches_a_request_is_flooded(monkeypatch):
    monkeypatch.setattr(limits, "MAX_SEARCHES", 1)
    search = Search()
    search.cascade.solicit(REQUEST, ip(10), SCOPE, WAIT, 0)
    assert search.asked() == [{2}, {2, 3, 4}]


EDGES = st.frozensets(st.integers(2, 7))


@given(st.booleans(), EDGES, st.booleans(), EDGES, EDGES)
def test_no_edge_is_asked_twice_and_central_only_if_some_are_left(local, matching, steered, group, others):
    steps = list(Search(Scope(local, matching, steered, group, group | others)).steps())
    asked = [edge for step in steps if step != "central" for edge in step] + list(matching) * steered
    assert sorted(asked) == sorted(group | matching)
    assert steps.count("central") == bool(others - group - matching)
