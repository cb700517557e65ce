"""Runs the distributed policies' state machines over an in-memory network."""

import random
from collections import deque
from collections.abc import Callable, Mapping

from msgspec.structs import replace

from .informing import Informer
from .lbdc.distributed import Initialiser, Migrator
from .ledger import Ledger
from .messages import Message
from .peer import Actions, Peer
from .problem import Assignment, Migration, Problem, Switch
from .settings import Settings

_QUIET_ROUNDS = 5  # longer than any machine waits before it acts


class Network:
    """Delivers and migrates without delay. `machines` and `switches` may change between rounds."""

    def __init__(self, problem: Problem, machines: Mapping[str, Peer]) -> None:
        self.machines = dict(machines)
        self.switches = {switch.name: switch for switch in problem.switches}
        self.neighbors: dict[str, tuple[str, ...]] = {}
        self.loses: Callable[[Message], bool] = lambda message: False
        self.sent = 0

    def round(self, now: float) -> list[Migration]:
        owned: dict[str | None, list[Switch]] = {name: [] for name in (None, *self.machines)}
        for switch in self.switches.values():
            owned.setdefault(switch.controller, []).append(switch)
        ticks = [
            machine.tick(owned[name] + owned[None], self.neighbors.get(name, self.machines), now)
            for name, machine in self.machines.items()
        ]
        pending, done = deque[Actions](ticks), list[Migration]()
        while pending:
            actions = pending.popleft()
            done += filter(self._migrate, actions.migrations)
            self.sent += len(actions.messages)
            for addressee, message in actions.messages:
                if addressee in self.machines and not self.loses(message):
                    reply = self.machines[addressee].receive(message, now)
                    if reply.messages or reply.migrations:
                        pending.append(reply)
        return done

    def _migrate(self, migration: Migration) -> bool:
        switch = self.switches[migration.switch]
        if switch.controller != migration.source:
            return False
        self.switches[switch.name] = replace(switch, controller=migration.target)
        return True

    def assignment(self) -> Assignment:
        return {name: s.controller for name, s in self.switches.items() if s.controller is not None}

    def settle(self, period: float, rounds: int) -> Assignment:
        quiet = 0
        for number in range(rounds):
            quiet = 0 if self.round(number * period) else quiet + 1
            if quiet == _QUIET_ROUNDS:
                break
        return self.assignment()


def claim(problem: Problem, settings: Settings, *, in_turn: bool = False) -> Assignment:
    """LBDC-DI from scratch. Claims reach a switch in random order, or `in_turn` as controllers are listed."""
    free = [replace(switch, controller=None) for switch in problem.switches]
    claimants: dict[str, list[str]] = {switch.name: [] for switch in free}
    for name, capacity in problem.capacities.items():
        for migration in Initialiser(name, capacity, settings).tick(free, (), 0.0).migrations:
            claimants[migration.switch].append(migration.target)
    chance = random.Random(settings.seed)
    return {switch: names[0] if in_turn else chance.choice(names) for switch, names in claimants.items()}


def migrate(problem: Problem, settings: Settings) -> Assignment:
    settings = replace(settings, trivial=0.0)
    machines = {name: Migrator(name, capacity, settings) for name, capacity in problem.capacities.items()}
    network = Network(_placed(problem, settings), machines)
    network.neighbors = {c.name: c.neighbors for c in problem.controllers if c.neighbors is not None}
    # Neighbourhoods can disagree about the mean for ever, and pass a switch round in a circle.
    return network.settle(settings.period, rounds=100)


def inform(problem: Problem, settings: Settings) -> Assignment:
    """The threshold is the capacity or, where that is only a proportion, the share plus the tolerance."""
    limits = {name: share * (1 + settings.tolerance) or 1.0 for name, share in problem.shares.items()}
    settings = replace(settings, high=1.0)
    thresholds = problem.capacities if problem.fits else limits
    machines = {name: Informer(name, threshold, settings) for name, threshold in thresholds.items()}
    # A target never goes over its threshold, so no switch moves twice and this many rounds are enough.
    rounds = _QUIET_ROUNDS * (len(problem.switches) + 1)
    return Network(_placed(problem, settings), machines).settle(settings.period, rounds)


def _placed(problem: Problem, settings: Settings) -> Problem:
    ledger = Ledger(problem)
    ledger.place_the_rest(settings.seed)
    return problem.after(ledger.assignment())
