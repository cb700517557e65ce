"""The leader's loop: ElastiCon's Algorithm 1, made to act calmly on noisy measurements."""

import math
import statistics
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from itertools import pairwise

from msgspec import Struct
from msgspec.structs import replace

from .peer import PERSISTENCE
from .policies import DISTRIBUTED, balance, check_policy
from .problem import Assignment, Migration, Problem
from .resizing import first_fit, size_change, with_headroom
from .settings import DEFAULTS, Settings

_RELIEF = 0.05  # the least by which a plan must lower the busiest controller that it touches
_NOISE_MARGIN = 2.0  # a hot spot stands out by this many times the usual step between measurements
_NOISE_SAMPLES = 20
# Fractions of `high`. The gap between them is what keeps the pool from oscillating.
_GROW_ABOVE = 0.9
_REFILL_TO = 0.8


class Decision(Struct, frozen=True):
    migrations: tuple[Migration, ...] = ()
    grow: bool = False  # start one controller
    retire: str | None = None  # stop this controller once the migrations have emptied it


class Adapter:
    """Give `step` each period's measurements. It keeps only recent history, so a new leader starts afresh.

    The pool stays between `smallest` and `largest`, and is left alone if `largest` is None. Under a
    distributed policy the adapter only resizes the pool and places switches that have no controller.
    """

    def __init__(
        self,
        policy: str = "default",
        settings: Settings = DEFAULTS,
        *,
        smallest: int = 1,
        largest: int | None = None,
    ) -> None:
        if smallest < 1 or (largest is not None and largest < smallest):
            raise ValueError("the pool's smallest size must be from 1 to its largest")
        self.policy, self.settings = check_policy(policy), settings
        self.smallest, self.largest = smallest, largest
        # Loads are kept by switch, so a migration does not spoil them, as it would a controller's.
        self._samples: deque[dict[str, float]] = deque(maxlen=max(settings.window, _NOISE_SAMPLES))
        self._fresh = 0  # samples since the last decision
        self._hasty = False
        self._pool: set[str] = set()
        self._growing_until = self._retiring_until = -math.inf
        self._retiring: str | None = None
        self._spare_since: float | None = None

    def step(self, problem: Problem, now: float, keep: Collection[str] = ()) -> Decision:
        """`problem` has the live controllers and the latest loads. Those in `keep` are never retired."""
        if not any(controller.capacity for controller in problem.controllers):
            raise ValueError("live balancing needs the controllers' capacities")
        self._samples.append({switch.name: switch.load for switch in problem.switches})
        self._fresh += 1
        joined = problem.capacities.keys() - self._pool
        self._pool = set(problem.capacities)
        if self._retiring not in self._pool or now >= self._retiring_until:
            self._retiring = None

        if self._retiring is not None:
            decision = self._drain(problem, self._retiring)
        elif joined and now < self._growing_until:
            self._growing_until = -math.inf
            decision = _moves(problem, self._spread(self._averaged(problem, PERSISTENCE)))
        else:
            decision = self._place(problem) or self._rebalance(problem) or self._resize(problem, now, keep)
        if decision != Decision():
            self._fresh, self._spare_since = 0, None
        return decision

    def _history(
        self, problem: Problem, count: int, plan: Assignment | None = None
    ) -> dict[str, list[float]]:
        """The utilisations that each controller would have had lately with these switches, oldest first."""
        samples = list(self._samples)[-count:]
        history = {name: [0.0] * len(samples) for name in problem.capacities}
        for switch in problem.switches:
            controller = switch.controller if plan is None else plan[switch.name]
            if controller is not None:
                series, capacity = history[controller], problem.capacities[controller]
                for number, sample in enumerate(samples):
                    series[number] += sample.get(switch.name, switch.load) / capacity
        return history

    def _averaged(self, problem: Problem, count: int) -> Problem:
        samples = list(self._samples)
        switches = (
            replace(switch, load=statistics.fmean(s.get(switch.name, switch.load) for s in samples[-count:]))
            for switch in problem.switches
        )
        previous = sum(samples[-2].values()) if len(samples) > 1 else None
        return Problem(problem.controllers, tuple(switches), previous)

    def _spread(self, problem: Problem) -> Assignment:
        """For a change of pool, which the other papers' policies would not notice."""
        return balance(problem, "elasticon" if self.policy == "elasticon" else "default", self.settings)

    def _place(self, problem: Problem) -> Decision | None:
        stays = {s.name for s in problem.switches if s.controller is not None and s.allows(s.controller)}
        if len(stays) == len(problem.switches):
            return None
        if (
            self.policy == "lbdc-di"
            and self._retiring is None
            and not any(switch.controller for switch in problem.switches if switch.name not in stays)
        ):
            return Decision()  # the controllers claim them
        pinned = (replace(s, candidates=(s.controller,)) if s.name in stays else s for s in problem.switches)
        return _moves(problem, balance(Problem(problem.controllers, tuple(pinned)), "lbdc-ci", self.settings))

    def _rebalance(self, problem: Problem) -> Decision | None:
        if self.policy in DISTRIBUTED or self._fresh < PERSISTENCE:
            return None
        streak, window = self._hot_streak(problem), self.settings.window
        if streak >= PERSISTENCE:
            # The first hot sample may cover only part of the rise.
            decision = self._relieve(problem, min(streak - 1, window))
            self._hasty = self._hasty or decision is not None
            return decision
        if self._hasty and self._fresh >= window:
            # A plan made from one noisy sample can leave a controller on the verge of being hot. Look once
            # more, or noise would tip it over at some later time.
            self._hasty = False
            recent = self._averaged(problem, window)
            limit = 1 + self.settings.tolerance / 2
            if any(load > recent.shares[name] * limit for name, load in recent.loads().items()):
                return self._relieve(problem, window)
        return None

    def _relieve(self, problem: Problem, samples: int) -> Decision | None:
        plan = balance(self._averaged(problem, samples), self.policy, self.settings)
        decision = _moves(problem, plan)
        touched = {name for move in decision.migrations for name in (move.source, move.target) if name}
        if not touched:
            return None
        # A plan fitted to one sample always looks good on that sample.
        count = max(samples, PERSISTENCE)
        before, after = (_peak(self._history(problem, count, each), touched) for each in (None, plan))
        return decision if after <= before * (1 - _RELIEF) and before >= self.settings.trivial else None

    def _hot_streak(self, problem: Problem) -> int:
        """For how many samples in a row, up to now, one controller has been a hot spot."""
        settings, capacity = self.settings, problem.capacities
        history = self._history(problem, _NOISE_SAMPLES)
        loads = ([value * capacity[name] for value in series] for name, series in history.items())
        means = [sum(sample) / sum(capacity.values()) for sample in zip(*loads, strict=True)]
        longest = 0
        for series in history.values():
            # The median ignores the step or two of a real rise, once there are enough others.
            steps = [abs(new - old) for old, new in pairwise(series)]
            noise = _NOISE_MARGIN * statistics.median(steps) if len(steps) > 2 * PERSISTENCE else 0.0
            hot = strained = 0
            for value, mean in zip(series, means, strict=True):
                excess = value - mean if value >= settings.trivial else 0.0
                hot = hot + 1 if excess > max(mean * settings.tolerance, noise) else 0
                strained = strained + 1 if value >= settings.high and excess > noise / 2 else 0
            # Near its capacity a controller is relieved of a smaller excess too, once that has lasted.
            longest = max(longest, hot, strained if strained >= settings.window else 0)
        return longest

    def _resize(self, problem: Problem, now: float, keep: Collection[str]) -> Decision:
        size, settings = len(problem.controllers), self.settings
        if self.largest is None or now < self._growing_until:
            return Decision()
        if size < self.smallest:
            return self._grow(now)
        if self._fresh <= PERSISTENCE:
            return Decision()
        history = self._history(problem, settings.window)
        utilisation = {name: with_headroom(series) for name, series in history.items()}
        change = size_change(utilisation.values(), settings)
        if change > 0 and size < self.largest and self._growing_helps(problem):
            return self._grow(now)
        spare = self._spare(problem, utilisation, keep) if change < 0 and size > self.smallest else None
        if spare is None:
            self._spare_since = None
            return Decision()
        if self._spare_since is None:
            self._spare_since = now
        if now - self._spare_since < settings.shrink_after:
            return Decision()
        self._retiring, self._retiring_until = spare[0], now + settings.provider_timeout
        rest = self._averaged(problem, settings.window).after(spare[1]).without(spare[0])
        # Evening out what first fit packed costs no migration as long as only the leaving switches move.
        leaving = {switch.name for switch in problem.switches if switch.controller == spare[0]}
        pinned = (s if s.name in leaving else replace(s, candidates=(s.controller,)) for s in rest.switches)
        plan = self._spread(Problem(rest.controllers, tuple(pinned)))
        return Decision(tuple(problem.migrations(plan)), retire=spare[0])

    def _grow(self, now: float) -> Decision:
        self._growing_until = now + self.settings.provider_timeout
        return Decision(grow=True)

    def _growing_helps(self, problem: Problem) -> bool:
        """Not after a spike, nor if the present pool would do, nor for one group too big for anybody."""
        recent = self._averaged(problem, PERSISTENCE + 1)
        plan = balance(recent, "default", self.settings)
        history = self._history(problem, PERSISTENCE + 1, plan)
        busy = {name for name, series in history.items() if min(series) >= _GROW_ABOVE * self.settings.high}
        for name in busy:
            loads = [switch.load for switch in recent.switches if plan[switch.name] == name]
            if max(loads) <= sum(loads) * (1 - _RELIEF):
                # An idle controller that could not be used shows that another would not be either.
                return all(max(series) > self.settings.low for series in history.values())
        return False

    def _spare(
        self, problem: Problem, utilisation: Mapping[str, float], keep: Collection[str]
    ) -> tuple[str, Assignment] | None:
        """The least utilised controller that the others can do without, and where its switches fit."""
        recent = self._averaged(problem, self.settings.window)
        for name in sorted(utilisation.keys() - set(keep), key=lambda name: (utilisation[name], name)):
            plan = first_fit(recent, name, utilisation, _REFILL_TO * self.settings.high)
            if plan is not None:
                return name, plan
        return None

    def _drain(self, problem: Problem, leaving: str) -> Decision:
        """Tries again for migrations that failed. Everybody else goes on as if it had already left."""
        try:
            rest = problem.without(leaving)
        except ValueError:  # the others have died meanwhile, and it is needed after all
            self._retiring = None
            return Decision()
        if self._fresh < PERSISTENCE and any(s.controller == leaving for s in problem.switches):
            return Decision()
        decision = self._place(rest) or self._rebalance(rest) or Decision()
        sources = {switch.name: switch.controller for switch in problem.switches}
        return Decision(tuple(replace(move, source=sources[move.switch]) for move in decision.migrations))


def _moves(problem: Problem, plan: Assignment) -> Decision:
    return Decision(tuple(problem.migrations(plan)))


def _peak(history: Mapping[str, list[float]], names: Iterable[str]) -> float:
    return max(statistics.fmean(history[name]) for name in names)
