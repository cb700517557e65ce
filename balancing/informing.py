"""Load informing (Yu, Wang, Pei, Zhang and Li): controllers tell their load unasked, and decide alone."""

import math
import random
import zlib
from bisect import bisect_right

from .messages import Inform, Message, Offer, Verdict
from .peer import PERSISTENCE, Actions, Peer
from .problem import Switch
from .settings import Settings

SEGMENTS = 7
# V1 to V7 as fractions of the threshold. The segments shrink from 13/49 of it to 1/49.
_BOUNDS = [1 - (1 - number / SEGMENTS) ** 2 for number in range(1, SEGMENTS + 1)]
_REFRESH = 2.5  # periods after which the load is told again, in case it was lost
_STALE = 3 * _REFRESH + 2


def crosses_segments(current: float, former: float, threshold: float) -> bool:
    """The inhibition algorithm (Algorithm 1): whether a change of load is worth telling."""
    return bisect_right(_BOUNDS, current / threshold) != bisect_right(_BOUNDS, former / threshold)


class Informer(Peer):
    def __init__(self, name: str, capacity: float, settings: Settings) -> None:
        super().__init__(name, capacity, settings)
        self.threshold = settings.high * capacity
        self._chance = random.Random(f"{settings.seed} {name}")
        self._heard: dict[str, tuple[Inform, float]] = {}
        self._told: Inform | None = None
        self._told_at = -math.inf
        self._audience: set[str] = set()
        self._cycles_over = 0
        self._stuck = False
        self._offers: dict[str, tuple[str, ...]] = {}
        self._offered_at = -math.inf
        self._accepted = False

    def _on_tick(self, now: float, actions: Actions) -> None:
        since = now - _STALE * self.settings.period
        self._heard = {c: heard for c, heard in self._heard.items() if c in self._peers and heard[1] > since}
        self._accepted, self._offers = False, {}
        self._cycles_over = self._cycles_over + 1 if self._load > self.threshold else 0
        if not self._cycles_over:
            self._stuck = False
        elif self._cycles_over >= PERSISTENCE and self._is_heaviest():
            groups = self._select()
            self._stuck = not groups
            self._offered_at = now
            for target, group in groups.items():
                self._offers[target] = tuple(switch.name for switch in group)
                actions.messages.append((target, Offer(self.name, tuple((s.name, s.load) for s in group))))
        self._inform(now, actions)

    def _inform(self, now: float, actions: Actions, *, always: bool = False) -> None:
        report, told = Inform(self.name, self._load, self.threshold, self._stuck), self._told
        if (
            always
            or told is None
            or now - self._told_at >= _REFRESH * self.settings.period
            or crosses_segments(report.load, told.load, self.threshold)
            or (report.load > self.threshold and report != told)  # the others need it to find the heaviest
        ):
            self._told, self._told_at, self._audience = report, now, set()
        actions.messages += [(peer, report) for peer in self._peers if peer not in self._audience]
        self._audience = set(self._peers)

    def _is_heaviest(self) -> bool:
        rivals = [report for report, _ in self._heard.values() if report.load > report.threshold]
        own = self._rank(Inform(self.name, self._load, self.threshold))
        return all(report.stuck or self._rank(report) < own for report in rivals)

    def _rank(self, report: Inform) -> tuple[float, float, int, str]:
        """Formula (1), then the load, then a lot that every controller draws alike."""
        lot = zlib.crc32(f"{self.settings.seed} {report.sender}".encode(errors="replace"))
        return (report.load - report.threshold) / report.threshold, report.load, lot, report.sender

    def _select(self) -> dict[str, list[Switch]]:
        """Heaviest switches first (2), within each target's allowance (3), to the best target (4)."""
        headroom = {c: r.threshold - r.load for c, (r, _) in self._heard.items() if r.load < r.threshold}
        allowance = {name: room / self.settings.caution for name, room in headroom.items()}
        excess, w2 = self._load - self.threshold, self.settings.rtt_weight
        groups: dict[str, list[Switch]] = {}
        for switch in self._movable():
            if excess <= 0:
                break
            merit = {
                name: (1 - w2) * headroom[name] - w2 * switch.delay(name)
                for name in switch.candidates or allowance
                if allowance.get(name, 0.0) >= switch.load
            }
            if merit:
                best = max(merit.values())
                target = self._chance.choice([name for name in merit if merit[name] == best])
                groups.setdefault(target, []).append(switch)
                headroom[target] -= switch.load
                allowance[target] -= switch.load
                excess -= switch.load
        return groups

    def _on_message(self, message: Message, now: float, actions: Actions) -> None:
        match message:
            case Inform():
                self._heard[message.sender] = message, now
            case Offer():
                self._consider(message, now, actions)
            case Verdict() if self._offers.get(message.sender) == message.switches:
                del self._offers[message.sender]
                if message.accepted and now - self._offered_at < self.settings.period:
                    for switch in message.switches:
                        self._hand_over(switch, message.sender, now, actions)
                if not self._offers:
                    self._inform(now, actions, always=True)

    def _consider(self, offer: Offer, now: float, actions: Actions) -> None:
        """One request a cycle. The sender went by a load that may be a segment out, so check it fits."""
        added = sum(load for switch, load in offer.switches if switch not in self._arriving)
        accepted = not self._accepted and self._load + added <= self.threshold
        if accepted:
            self._accepted = True
            for switch, load in offer.switches:
                self._expect(switch, load, now)
        verdict = Verdict(self.name, tuple(switch for switch, _ in offer.switches), accepted)
        actions.messages.append((offer.sender, verdict))
        self._inform(now, actions, always=True)
