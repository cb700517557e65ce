"""Settles which gateway of a team is the active one, without central.

Every edge has a *view* of each team: a term, and the gateway that serves. It starts as term 0 and the first
gateway. Views travel as `Serves` signals, and the highest wins: whoever hears a lower one answers with its
own. A gateway that takes over raises the term, and tells all edges of the routers' networks. One that comes
back does not take its place again, since that would break the connections a second time.

Only gateways watch each other, in *rounds* of four moments. Their probes are reflected by the far switch, so
an agent may restart. A standby takes over when the active one has missed four, or says that it is `Unfit`.

The standby cannot tell a dead gateway from its own lack of an underlay. So an active gateway that misses a
mate, and still reaches any other edge, sends *beacons* on the external network, which count as answers. If it
reaches none it sends none, is replaced, and hears of that from the beacons of its successor.
"""

import itertools
from collections import Counter
from collections.abc import Callable, Collection, Iterable

from ...wire.budgets import Buckets
from ...wire.notifier import Notifier
from ..part import Common, Part
from ..routing.topology import Team
from ..signals import Probe, Serves, Signal, Unfit, serial_for

ROUND = 4  # moments
MISSES, STAGGER = 4, 3  # rounds; the second for each standby that comes earlier in the team
SETTLING = 2  # rounds in which a gateway may still hear that another serves
WITNESSES = 8  # that are tried at once
_CORRECTIONS_PER_SECOND = 5
_REPEATS, _WHILE_DEGRADED, _OTHERWISE = (1, 4), 20, 300  # rounds, for telling the edges


class Election(Part):
    def __init__(
        self, common: Common, is_fit: Callable[[Team], bool], audience: Callable[[Team], Collection[int]]
    ) -> None:
        super().__init__(common)
        self.views: dict[Team, Serves] = {}
        self.changed: Notifier[[float]] = Notifier()
        self.contested: Notifier[[Team]] = Notifier()  # another gateway has believed that it serves
        self.beacon: Notifier[[Serves]] = Notifier()
        self._is_fit = is_fit
        self._audience = audience
        self._corrections = Buckets()
        self._round = 0
        self._is_running = False
        self._missed: Counter[int] = Counter()  # rounds, by mate
        self._unfit: dict[tuple[int, int], int] = {}  # the round of its last word, by mate and network
        self._waited: Counter[Team] = Counter()  # rounds for which its active gateway has been unfit
        self._since: dict[Team, int] = {}  # the round in which the view last changed
        self._untold: dict[Team, int] = {}  # the generation of rules that must be in force first
        self._taken: set[Team] = set()  # over, by this run of the agent
        self._witness = 0  # an edge that has answered in this round
        self._has_beaconed = False

    def serves(self, team: Team) -> bool:
        return team in self.views and self.views[team].edge == self._address

    def is_settled(self, team: Team) -> bool:
        """Whether this gateway may tell the external network that it serves."""
        is_sure = len(team.gateways) == 1 or team in self._taken
        return self.serves(team) and (is_sure or self._round - self._since[team] >= SETTLING)

    def follow(self, teams: Iterable[Team], now: float) -> None:
        old, self.views = self.views, {}
        for team in teams:
            self.views[team] = old.get(team) or Serves(*team, 0, team.gateways[0])
            if team not in old and len(team.gateways) > 1:
                self._outbox.signal(self.views[team], self._others(team))
        self._taken &= self.views.keys()
        self._since = {team: self._since.get(team, self._round) for team in self.views}
        self._missed = Counter(
            {mate: self._missed[mate] for team in self._own() for mate in self._others(team)}
        )
        if self._missed and not self._is_running:
            self._is_running = True
            self._timers.at(now, self._run_round)

    def recall(self, views: Iterable[Serves]) -> None:
        """Call after the plans."""
        self.views |= {team: view for view in views if (team := self._team_of(view))}

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        match signal:
            case Probe(serial) if sender in self._missed:
                if serial:
                    self._missed[sender] = 0
            case Probe() if self._is_running:
                self._witness = sender
                self._send_beacons()
            case Unfit(network) if sender in self._missed and any(
                one.network == network for one in self.views
            ):
                self._unfit[sender, network] = self._round
            case Serves() if (team := self._team_of(signal)) and _rank(signal) < _rank(self.views[team]):
                self._outbox.signal(self.views[team], (sender,))
                if signal.edge == sender and self.serves(team):
                    self.contested.notify(team)
            case Serves() if team := self._team_of(signal):
                self._adopt(team, signal, now)

    def heard_outside(self, view: Serves, now: float) -> None:
        """Anybody there can send a beacon, so it counts only while the underlay cannot tell."""
        team = self._team_of(view)
        if team and self._missed[view.edge] > 1 and view.term <= self.views[team].term + len(team.gateways):
            self._missed[view.edge] = 2
            self._adopt(team, view, now)

    def correct(self, team: Team, sender: int, now: float) -> None:
        """This edge has sent a packet here that only the active gateway takes."""
        if self._corrections.take((team, sender), _CORRECTIONS_PER_SECOND, now):
            self._outbox.signal(self.views[team], (sender,))

    def is_alert(self, now: float) -> bool:
        return self._is_running  # so that a stall of its own switch is noticed

    def settle(self, now: float) -> None:
        for team in [
            team for team, generation in self._untold.items() if generation <= self._switch.in_force
        ]:
            del self._untold[team]
            self._tell(team)

    def _own(self) -> list[Team]:
        return [team for team in self.views if self._address in team.gateways and len(team.gateways) > 1]

    def _others(self, team: Team) -> list[int]:
        return [edge for edge in team.gateways if edge != self._address]

    def _team_of(self, view: Serves) -> Team | None:
        team = Team(view.network, view.gateways)
        return team if team in self.views and view.edge in team.gateways else None

    def _adopt(self, team: Team, view: Serves, now: float) -> None:
        if _rank(view) > _rank(self.views[team]):
            self.views[team], self._since[team] = view, self._round
            self._switch.mark_rules_stale()
            self.changed.notify(now)

    def _run_round(self, now: float) -> None:
        self._is_running = bool(self._missed)
        if not self._is_running:
            return
        self._timers.at(now + ROUND * self._config.settings.moment, self._run_round)
        if not self._switch.up or self._switch.lags or self._config.assignment is None:
            self._missed = Counter(dict.fromkeys(self._missed, 0))
            return
        self._round += 1
        for team in self._own():
            if not self._is_fit(team):
                self._outbox.signal(Unfit(team.network), self._others(team))
            if self.serves(team):
                self._remind(team)
            elif self._is_fit(team) and self._is_my_turn(team):
                self._counts["takeovers"] += 1
                self._adopt(team, Serves(*team, self.views[team].term + 1, self._address), now)
                self._untold[team] = self._switch.generation
                self._taken.add(team)
        self._has_beaconed = False
        witnesses = self._witnesses() if any(self._missed.values()) else []
        self._missed.update(list(self._missed))
        self._outbox.signal(Probe(serial_for(self._round)), list(self._missed), direct=True)
        self._outbox.signal(Probe(), witnesses, direct=True)

    def _witnesses(self) -> list[int]:
        others = sorted(self._config.roster - self._missed.keys() - {self._address})
        known, self._witness = self._witness, 0
        if not others:
            self._send_beacons(at_least=1)
        if known:
            return [known]
        start = self._round * WITNESSES % (len(others) or 1)
        return list(itertools.islice(others[start:] + others[:start], WITNESSES))

    def _send_beacons(self, at_least: int = 2) -> None:
        """A mate's count includes the probe of this round once that has gone."""
        for team in () if self._has_beaconed else self._own():
            if self.serves(team) and any(self._missed[mate] >= at_least for mate in self._others(team)):
                self._has_beaconed = True
                self.beacon.notify(self.views[team])

    def _is_unfit(self, mate: int, team: Team) -> bool:
        return self._round - self._unfit.get((mate, team.network), -MISSES) < MISSES

    def _is_my_turn(self, team: Team) -> bool:
        active = self.views[team].edge
        earlier = itertools.takewhile(lambda edge: edge != self._address, team.gateways)
        ahead = sum(
            edge != active and self._missed[edge] < 2 and not self._is_unfit(edge, team) for edge in earlier
        )
        if self._is_unfit(active, team):
            self._waited[team] += 1
            return self._waited[team] > STAGGER * ahead
        self._waited.pop(team, None)
        return self._missed[active] >= MISSES + STAGGER * ahead

    def _remind(self, team: Team) -> None:
        age, is_degraded = (
            self._round - self._since[team],
            any(self._missed[one] for one in self._others(team)),
        )
        period = _WHILE_DEGRADED if is_degraded else _OTHERWISE
        if self.views[team].term and team not in self._untold and (age in _REPEATS or age % period == 0):
            self._tell(team)
        else:  # a mate that is back may believe that it still serves
            self._outbox.signal(self.views[team], self._others(team))

    def _tell(self, team: Team) -> None:
        if self.serves(team):
            self._outbox.signal(
                self.views[team], sorted({*self._audience(team), *team.gateways} - {self._address})
            )


def _rank(view: Serves) -> tuple[int, int]:
    return view.term, -view.gateways.index(view.edge)
