"""Keeps the wanted rules apart from the installed ones, and gives the difference.

A rule's cookie is a hash of the rule, so a dump tells what is installed without being decoded. Only the
audit looks further, for what someone else has changed under the same cookie.
"""

from collections import Counter
from collections.abc import Hashable, Iterable
from functools import lru_cache

import mmh3

from ...wire.layout import CENTRALS_TABLES, PEER, RECENT_SECONDS, TENANT, THROTTLE, Table
from ...wire.openflow import actions, fields
from ...wire.openflow import messages as openflow
from ...wire.openflow.messages import Command, Flow
from .rules import Rule


def cookie_of(rule: Rule) -> int:
    head = b"%d %d %d %d " % (rule.table, rule.priority, rule.idle, len(rule.match))
    return int.from_bytes(mmh3.mmh3_x64_128_digest(head + rule.match + rule.instructions)[:8]) >> 1


class Reconciler:
    def __init__(self, flows: Iterable[Flow]) -> None:
        """Starts from a dump of the switch. Whatever is not wanted by the first `changes` is deleted."""
        self._wanted: dict[int, Rule] = {}
        self._pipeline: dict[Rule, int] = {}
        self._singles: dict[Hashable, int] = {}
        self._strays: list[Flow] = []
        self._respelled: dict[int, bytes | None] = {}
        self._installed = {flow.cookie: flow for flow in self._sift(flows)}
        self._doubtful = set(self._installed)

    def __len__(self) -> int:
        return len(self._installed)

    def want(self, rules: Iterable[Rule]) -> None:
        """Replaces all rules but those given to `want_one`."""
        old = self._pipeline
        self._pipeline = {rule: old.get(rule) or cookie_of(rule) for rule in rules}
        for rule in old.keys() - self._pipeline.keys():
            self._set(old[rule], None)
        for rule in self._pipeline.keys() - old.keys():
            self._set(self._pipeline[rule], rule)

    def want_one(self, key: Hashable, rule: Rule | None) -> None:
        if key in self._singles:
            self._set(self._singles.pop(key), None)
        if rule is not None:
            self._singles[key] = cookie_of(rule)
            self._set(self._singles[key], rule)

    def changes(self) -> list[bytes]:
        """The flow-mods that make the switch right. They count as applied, and must be applied at once."""
        strays, deleted, added = self._strays, {}, []
        for cookie in self._doubtful:
            rule = self._wanted.get(cookie)
            if rule is None:
                self._respelled.pop(cookie, None)
                if cookie in self._installed:
                    flow = self._installed.pop(cookie)
                    deleted[flow.table, flow.priority, flow.match] = flow
            elif cookie not in self._installed:
                self._installed[cookie] = Flow(rule.table, rule.priority, cookie, rule.match)
                added.append((rule, cookie))
        self._strays, self._doubtful = [], set()
        # An addition replaces the rule with its match, and keeps its counters.
        for rule, _ in added:
            deleted.pop((rule.table, rule.priority, rule.match), None)
        return [_delete(flow) for flow in (*strays, *deleted.values())] + [_add(*one) for one in added]

    def removed(self, cookie: int) -> bool:
        """The switch no longer has this rule. Returns whether that is news."""
        self._doubtful.add(cookie)
        return self._installed.pop(cookie, None) is not None

    def expected(self, cookie: int = 0, cookie_mask: int = 0) -> set[int]:
        """What a dump that is requested now should show."""
        return {one for one in self._installed if one & cookie_mask == cookie}

    def audit(self, expected: set[int], flows: Iterable[Flow]) -> int:
        """Notes what someone else has added, changed or deleted. Returns the number of such rules."""
        missing = {cookie for cookie in expected if not self._is_renewed(cookie)}
        strays = len(self._strays)
        for flow in self._sift(flows):
            if self._is_renewed(flow.cookie) and flow.table == Table.LEASE:
                continue
            if flow.cookie not in missing:
                self._strays.append(flow)
            elif flow.cookie not in self._wanted or self._is_intact(flow, self._wanted[flow.cookie]):
                missing.remove(flow.cookie)
            else:
                self._strays.append(flow)
        return max(len(self._strays) - strays, sum(self.removed(cookie) for cookie in missing))

    def _is_renewed(self, cookie: int) -> bool:
        """The lease may lapse and come back while a dump is made, and each renewal repairs it."""
        return cookie in self._wanted and self._wanted[cookie].table == Table.LEASE

    def _sift(self, flows: Iterable[Flow]) -> list[Flow]:
        """Rules that share a cookie all go, since there is no telling the original from an edited copy."""
        ours = []
        for flow in flows:
            if (flow.table, flow.hard) == (Table.RECENT, RECENT_SECONDS):
                continue  # the switch's own
            if flow.table not in CENTRALS_TABLES:
                ours.append(flow)
            elif not _is_centrals(flow):
                self._strays.append(flow)
        copies = Counter(flow.cookie for flow in ours)
        self._strays += [flow for flow in ours if copies[flow.cookie] > 1]
        return [flow for flow in ours if copies[flow.cookie] == 1]

    def _is_intact(self, flow: Flow, rule: Rule) -> bool:
        if (flow.table, flow.priority, flow.idle, flow.hard) != (
            rule.table,
            rule.priority,
            rule.idle,
            rule.hard,
        ):
            return False
        if flow.match != rule.match and fields.canonical(flow.match) != fields.canonical(rule.match):
            return False
        if flow.instructions == rule.instructions:
            self._respelled.pop(flow.cookie, None)
            return True
        # Another release of the switch may spell the same actions differently. So the rule is written
        # once more, and what the switch reports right after that is taken as its spelling.
        if self._respelled.get(flow.cookie, b"?") in (None, flow.instructions):
            self._respelled[flow.cookie] = flow.instructions
            return True
        self._respelled[flow.cookie] = None
        return False

    def _set(self, cookie: int, rule: Rule | None) -> None:
        self._doubtful.add(cookie)
        if rule is None:
            self._wanted.pop(cookie, None)
        else:
            self._wanted[cookie] = rule


def _is_centrals(flow: Flow) -> bool:
    """Whether a rule in central's tables has a shape that central makes, whichever host it names."""
    if not flow.idle and not flow.hard:
        return False
    if not flow.cookie:
        return flow.instructions == THROTTLE and flow.priority == 0 and not flow.idle
    headers = {header for header, _ in fields.split_match(flow.match)}
    return flow.instructions == _to_egress(flow.cookie) and {TENANT.header, fields.ETH_DST.header} <= headers


@lru_cache(maxsize=4096)
def _to_egress(cookie: int) -> bytes:
    return actions.apply(actions.set_field(PEER, cookie % 2**32))


def _add(rule: Rule, cookie: int) -> bytes:
    flow = Flow(
        rule.table, rule.priority, cookie, rule.match, rule.instructions, idle=rule.idle, hard=rule.hard
    )
    return openflow.addition(flow, report_removal=True)


def _delete(flow: Flow) -> bytes:
    return openflow.flow_mod(
        Command.DELETE_STRICT,
        flow.table,
        flow.match,
        priority=flow.priority,
        cookie=flow.cookie,
        cookie_mask=openflow.EXACT_COOKIE,
    )
