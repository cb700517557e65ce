"""Sees that each request to central is answered, and takes the requests away from a central that is late.

The switch gives the agent a copy of each request, and central's answer passes through a table that tells the
agent. If a copy has waited for two *moments*, the agent sends a `CHECK` by the same way. With no answer after
two more, the edge goes *headless*: the switch gives its requests to the agent alone, and drops central's late
answers. Only when it does so are the copies given up to the way round, so that no frame arrives twice.
Moments are counted as they come, so a stall of the agent's own is not taken for central's.

An answer to the check shows that central has refused the request, or that the queue to central, which all
tenants share, has lost it. It goes the way round too, unless its tenant asks so much that word of an answer
may have been lost instead.

A headless edge sends a check at every tick, and returns when one is answered promptly. Central answers in
order, so no old request is left by then.

Requests that the policy sends through central are never copied. A central of an earlier release confirms
nothing, and is taken to be away while the control link is.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from ...wire.budgets import Quota
from ...wire.layout import PEER, REASON, Context, Flag, Reason, Table
from ...wire.notifier import Notifier
from ...wire.openflow.actions import CONTROLLER, set_field
from ..failover.control_link import ControlLink
from ..outbox import Frame, Inject
from ..part import Common, Part
from ..pipeline.rules import FOR_CENTRAL, TO_CENTRAL, Rule, rule
from ..pipeline.tables import Answer, Punt, Requested

CHECK_AFTER, GIVE_UP_AFTER, DRAINED_AFTER = 2, 4, 2  # moments; the last from when late answers are dropped
FEW = 64  # copies and answers of one tenant round a check, far fewer than its lane holds
SWITCH_STALL = 80  # moments for which copies outlast a switch that does not answer
STAY = 1.0  # seconds, at least
MAX_BYTES, _OVERHEAD = 8 << 20, 256
_CHECK_HEAD = bytes.fromhex("024c43000004 024c43000000 88b5")


class _Copy(NamedTuple):
    serial: int
    moment: int
    context: Context


class _Check(NamedTuple):
    serial: int
    moment: int
    time: float


class Requests(Part):
    reasons = Reason.ROUTE, Reason.RESOLVE, Reason.ANSWERED

    def __init__(self, common: Common, control: ControlLink) -> None:
        super().__init__(common)
        self.headless = False
        self.unanswered: Notifier[[Context, bytes, float]] = Notifier()
        self.routed: Notifier[[Iterable[int]]] = Notifier()  # central has sent a frame to this edge
        self.answered: Notifier[[Context, bytes]] = Notifier()  # the same, with the frame
        self.returned: Notifier[[]] = Notifier()
        self._control = control
        self._copies: dict[tuple[int, bytes], list[_Copy]] = {}  # by tenant and frame
        self._bytes = Quota(MAX_BYTES)
        self._serial = 0  # of copies and checks alike
        self._moment = 0
        self._is_watching = False
        self._check: _Check | None = None
        self._passed: _Check | None = None  # the last that was answered, with the moment of that
        self._busy: Counter[int] = Counter()  # each tenant's copies and answers since a check was sent
        self._stays_until = 0.0
        self._dropping = 0  # the generation of rules that drops late answers
        self._drained_at: int | None = None

    def packet(self, context: Context, data: bytes, now: float) -> None:
        if self._check or self._passed:
            self._busy[context.tenant] += 1
        if context.reason == Reason.ANSWERED:
            self._answered(context, data, now)
        elif context.has(Flag.BYPASSED) and not (self.headless and self._copies):
            self.unanswered.notify(context, data, now)
        elif self._bytes.take(context.tenant, len(data) + _OVERHEAD):
            self._serial += 1
            self._copies.setdefault((context.tenant, data), []).append(
                _Copy(self._serial, self._moment, context)
            )
            self._watch(now)

    def committed(self) -> None:
        if self.headless and self._drained_at is None and self._switch.in_force >= self._dropping:
            self._drained_at = self._moment + DRAINED_AFTER

    def tick(self, now: float) -> None:
        if not self._config.is_confirmed:
            is_lazy = self._config.assignment is not None and self._config.settings.mode == "lazy"
            self._set_headless(is_lazy and not self._control.hears_central, now)
        elif self.headless or not (self._control.hears_central or self._check):
            self._send_check(now)

    def is_alert(self, now: float) -> bool:
        return self.headless

    def rules(self) -> Iterator[Rule]:
        awaited, tell = FOR_CENTRAL + Flag.AGENT.match(), (set_field(REASON, Reason.ANSWERED), Table.LANE)
        yield rule(Requested.COPY, Flag.AGENT.match(), Table.LANE)
        yield rule(Answer.NO_FRAME, PEER(0), *tell)
        if self.headless:
            yield rule(Punt.BYPASSED, awaited, Flag.BYPASSED.raised(), Table.LANE)
            return
        yield rule(Answer.FRAME, b"", Table.TUNNEL, *tell)
        if not self._config.is_confirmed:
            yield rule(Punt.NOT_AWAITED, awaited, Flag.AGENT.lowered(), *TO_CENTRAL)

    def status(self) -> Mapping[str, object]:
        return {"headless": self.headless}

    def counters(self) -> Mapping[str, int]:
        return {"headless_spells": self._counts["headless_spells"]}

    def _answered(self, context: Context, data: bytes, now: float) -> None:
        if context.peer:
            self.routed.notify((context.peer,))
            self.answered.notify(context, data)
        if copies := self._copies.get((context.tenant, data)):
            self._bytes.add(context.tenant, -len(data) - _OVERHEAD)
            del copies[0]
            if not copies:
                del self._copies[context.tenant, data]
        elif not context.tenant and (check := self._check) and data.startswith(_check_frame(check.serial)):
            self._check = None
            if not self.headless:
                self._passed = check._replace(moment=self._moment)
            elif now >= self._stays_until and not self._copies:
                self._set_headless(now - check.time > GIVE_UP_AFTER * self._config.settings.moment, now)

    def _send_check(self, now: float) -> None:
        self._serial += 1
        self._check = _Check(self._serial, self._moment, now)
        if self._passed is None:
            self._busy.clear()
        frame = Frame(_check_frame(self._serial), 0, CONTROLLER)
        self._outbox.injects.append(Inject(frame, Table.PUNT, reason=Reason.CHECK))
        self._watch(now)

    def _watch(self, now: float) -> None:
        if not self._is_watching and (self._copies or self._passed or (self._check and not self.headless)):
            self._is_watching = True
            self._timers.at(now + self._config.settings.moment, self._look)

    def _look(self, now: float) -> None:
        self._is_watching = False
        self._moment += 1
        if self._passed and self._moment - self._passed.moment >= DRAINED_AFTER:
            self._settle_missed(self._passed.serial, now)
        first = min((copies[0].moment for copies in self._copies.values()), default=self._moment)
        if not self.headless and self._is_check_outdated():
            self._check = None
        check = self._check
        if not self._switch.up:
            self._check = None
            if self._moment - first >= SWITCH_STALL:
                self._take_copies()
        elif self.headless:
            if self._drained_at is not None and self._moment >= self._drained_at:
                for copy, data in self._take_copies():
                    self.unanswered.notify(copy.context, data, now)
        elif check is None:
            if self._moment - first >= CHECK_AFTER and self._passed is None:
                self._send_check(now)
        elif (
            self._moment - min(first, check.moment) >= GIVE_UP_AFTER
            and self._moment - check.moment >= CHECK_AFTER
        ):
            self._set_headless(True, now)
        self._watch(now)

    def _settle_missed(self, serial: int, now: float) -> None:
        missed, self._passed = self._take_copies(before=serial), None
        self._busy.update(copy.context.tenant for copy, _ in missed)
        for copy, data in missed:
            if self._busy[copy.context.tenant] <= FEW:
                self.unanswered.notify(copy.context, data, now)

    def _is_check_outdated(self) -> bool:
        """It asks after no request, and may have gone out while central was restarting."""
        serial = self._check.serial if self._check else 0
        return self._control.hears_central and all(one[0].serial > serial for one in self._copies.values())

    def _take_copies(self, before: int | None = None) -> list[tuple[_Copy, bytes]]:
        """In the order in which they came."""
        taken = []
        for (tenant, data), copies in list(self._copies.items()):
            while copies and (before is None or copies[0].serial < before):
                taken.append((copies.pop(0), data))
                self._bytes.add(tenant, -len(data) - _OVERHEAD)
            if not copies:
                del self._copies[tenant, data]
        return sorted(taken)

    def _set_headless(self, headless: bool, now: float) -> None:
        if headless == self.headless:
            return
        self.headless, self._check, self._passed = headless, None, None
        self._switch.mark_rules_stale()
        if headless:
            self._counts["headless_spells"] += 1
            self._stays_until, self._dropping, self._drained_at = now + STAY, self._switch.generation, None
        else:
            self.returned.notify()


def _check_frame(serial: int) -> bytes:
    return _CHECK_HEAD + serial.to_bytes(8)
