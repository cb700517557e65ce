"""A bridge, two or three controllers, their links and etcd, and every step that they may take next.

Each link keeps its order, and nothing else does. So a pause of any length, anywhere, is just one of the
interleavings. The budgets bound what else may happen: packet-ins, lost markers, timeouts, crashes, restarts,
and a leader that gives the bridge to another controller although its master may be well.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from ...central.cluster.mastership import Announce, Ask, Reply, Request, Why
from ...central.cluster.migration import Barrier, Mark, Tell, Wait
from ...central.cluster.records import Master, after
from ...wire.openflow.messages import Role
from .controller import NAMES, Controllers

_ADDRESSES = {name: address for address, name in NAMES.items()}
DEAD = -1


class Budgets(NamedTuple):
    migrations: int = 1
    packets: int = 1
    lost_markers: int = 0
    repeats: int = 0  # of a marker that may be only late
    timeouts: int = 0
    crashes: int = 0
    restarts: int = 0
    rescues: int = 0  # that nothing called for
    splits: int = 0  # times that something comes between two requests of one write


class State(NamedTuple):
    """Controllers go by address, less one."""

    controllers: tuple[int, ...]
    roles: tuple[int, ...]
    generation: int
    up: tuple[tuple[Any, ...], ...]  # from the switch to each
    down: tuple[tuple[Any, ...], ...]
    links: tuple[tuple[Any, ...], ...]  # from each to each
    waits: tuple[bytes | None, ...]  # the migration for which each has a timer running
    record: Master
    answered: tuple[int, ...]  # the packet-ins, as the switch has taken their answers
    sent: int
    left: Budgets


class Violation(Exception):
    pass


def _with(items: tuple[Any, ...], place: int, item: object) -> tuple[Any, ...]:
    return (*items[:place], item, *items[place + 1 :])


def _appended(queues: tuple[tuple[Any, ...], ...], place: int, *items: object) -> tuple[tuple[Any, ...], ...]:
    return _with(queues, place, (*queues[place], *items))


def _spent(state: State, budget: str) -> State:
    return state._replace(left=state.left._replace(**{budget: getattr(state.left, budget) - 1}))


class World:
    """Without `fences` the switch takes any claim, and a slave's answers."""

    def __init__(self, size: int, budgets: Budgets, fences: bool = True) -> None:
        self._size = size
        self._budgets = budgets
        self._fences = fences
        self._automaton = Controllers()
        self._facts = self._automaton.facts

    def start(self) -> State:
        """`a` serves, and all is quiet."""
        size, record, empty = self._size, Master("a", after(0, 1)), ((),) * self._size
        nothing = Budgets(0, 0)
        state = State(
            (DEAD,) * size, (0,) * size, 0, empty, empty, empty * size, (None,) * size, record, (), 0, nothing
        )
        for place in range(size):
            state = self._connect(state, place)
        while (step := next(self.steps(state), None)) is not None:
            state = step[1]
        return state._replace(left=self._budgets)

    def steps(self, state: State) -> Iterator[tuple[tuple[Any, ...], State]]:
        """Each with a description. Raises Violation for one that must not be possible."""
        yield from self._deliveries(state)
        yield from self._happenings(state)
        if not any((*state.up, *state.down, *state.links)):
            yield from self._repairs(state)

    def check(self, state: State) -> None:
        live = [place for place, one in enumerate(state.controllers) if one != DEAD]
        heeded = [place for place in live if state.roles[place] != Role.SLAVE or not self._fences]
        if sum(self._facts[state.controllers[place]].answers for place in heeded) > 1:
            raise Violation("two masters are in force")

    def check_at_rest(self, state: State) -> None:
        serving = [
            place for place, one in enumerate(state.controllers) if one != DEAD and self._facts[one].answers
        ]
        if [NAMES[place + 1] for place in serving] != [state.record.controller] or state.roles[
            serving[0]
        ] != Role.MASTER:
            raise Violation("at rest, the bridge is not served by the master on record")
        faults = slice(Budgets._fields.index("timeouts"), None)
        if state.left[faults] == self._budgets[faults] and state.answered != tuple(range(state.sent)):
            raise Violation("with no fault but lost markers, a packet-in was lost or came out of order")

    def _deliveries(self, state: State) -> Iterator[tuple[tuple[Any, ...], State]]:
        for place, (up, down) in enumerate(zip(state.up, state.down, strict=True)):
            if up:
                yield (
                    (place, *up[0]),
                    self._run(state._replace(up=_with(state.up, place, up[1:])), place, up[0]),
                )
            if down:
                rest = state._replace(down=_with(state.down, place, down[1:]))
                yield from ((("switch", place, down[0]), one) for one in self._switch(rest, place, down[0]))
        for number, link in enumerate(state.links):
            if link:
                rest, place = state._replace(links=_with(state.links, number, link[1:])), number % self._size
                yield (place, *link[0]), self._run(rest, place, link[0])

    def _happenings(self, state: State) -> Iterator[tuple[tuple[Any, ...], State]]:
        left, live = state.left, [place for place, one in enumerate(state.controllers) if one != DEAD]
        if left.packets:
            sent = self._to_listeners(_spent(state, "packets"), ("packet", state.sent))
            yield ("packet-in",), sent._replace(sent=state.sent + 1)
        for place, number in enumerate(state.controllers):
            if number == DEAD:
                if left.restarts:
                    yield ("restart", place), self._connect(_spent(state, "restarts"), place)
                continue
            facts = self._facts[number]
            target = (place + 1) % self._size
            if left.migrations and facts.can_leave:
                event = "leave", target + 1, b"move %d" % left.migrations
                yield (place, *event), self._run(_spent(state, "migrations"), place, event)
            if left.repeats and state.waits[place]:
                yield (place, "repeats"), self._wake(_spent(state, "repeats"), place)
            if left.timeouts and facts.peer:
                yield (place, "times out"), self._run(_spent(state, "timeouts"), place, ("give_up", ""))
            if left.crashes and len(live) > 1:
                yield (place, "crashes"), self._crash(_spent(state, "crashes"), place)
            if left.rescues and NAMES[place + 1] != state.record.controller:
                yield ("given to", place), self._appoint(_spent(state, "rescues"), place)

    def _repairs(self, state: State) -> Iterator[tuple[tuple[Any, ...], State]]:
        """What timers and etcd do once no message is under way. The budgets have them happen earlier too."""
        live = [place for place, one in enumerate(state.controllers) if one != DEAD]
        known = [one for place in live if (one := self._facts[state.controllers[place]].known)]
        if (latest := max([state.record, *known], key=lambda one: one.epoch)) != state.record:
            yield ("recorded", latest), state._replace(record=latest)
        elif _ADDRESSES[latest.controller] - 1 not in live:
            yield ("rescued by", live[0]), self._appoint(state, live[0])
        for place in live:
            facts = self._facts[state.controllers[place]]
            if facts.known is None or facts.known.epoch < state.record.epoch:
                yield (place, "reads etcd"), self._run(state, place, ("learn", state.record))
            elif facts.peer and state.waits[place] and state.controllers[_ADDRESSES[facts.peer] - 1] != DEAD:
                if state.left.lost_markers < self._budgets.lost_markers:
                    yield (place, "repeats"), self._wake(state, place)
                else:
                    yield (place, "times out"), self._run(state, place, ("give_up", ""))
            elif facts.peer and not any(state.waits[other] for other in live if other != place):
                yield (place, "times out"), self._run(state, place, ("give_up", ""))
            elif facts.answers and not facts.peer and state.roles[place] != Role.MASTER:
                yield (place, "checks"), self._run(state, place, ("check",))

    def _connect(self, state: State, place: int) -> State:
        """What its earlier run has sent to the switch goes with that connection."""
        number, effects = self._automaton.fresh(place + 1, state.record)
        state = state._replace(roles=_with(state.roles, place, Role.EQUAL), down=_with(state.down, place, ()))
        return self._carry_out(
            state._replace(controllers=_with(state.controllers, place, number)), place, effects
        )

    def _crash(self, state: State, place: int) -> State:
        """What it has sent to the switch still arrives. What it has sent to the others is lost."""
        links = tuple(
            () if place in divmod(number, self._size) else one for number, one in enumerate(state.links)
        )
        return state._replace(
            controllers=_with(state.controllers, place, DEAD),
            up=_with(state.up, place, ()),
            links=links,
            waits=_with(state.waits, place, None),
        )

    def _appoint(self, state: State, place: int) -> State:
        """By a leader that knows only the record."""
        master = Master(NAMES[place + 1], after(state.record.epoch, place + 1))
        return self._run(state._replace(record=master), place, ("learn", master))

    def _wake(self, state: State, place: int) -> State:
        return self._run(
            state._replace(waits=_with(state.waits, place, None)), place, ("waited", state.waits[place])
        )

    def _run(self, state: State, place: int, event: tuple[Any, ...]) -> State:
        number, effects = self._automaton.step(state.controllers[place], event)
        state = state._replace(controllers=_with(state.controllers, place, number))
        if not self._facts[number].peer:
            state = state._replace(waits=_with(state.waits, place, None))
        return self._carry_out(state, place, effects)

    def _carry_out(self, state: State, place: int, effects: tuple[Any, ...]) -> State:
        for effect in effects:
            match effect:
                case Ask(requests):
                    state = state._replace(down=_appended(state.down, place, *requests))
                case Tell(controller, handoff):
                    state = self._send(
                        state, place, _ADDRESSES[controller] - 1, ("told", NAMES[place + 1], handoff)
                    )
                case Announce(master):
                    for other in range(self._size):
                        state = self._send(state, place, other, ("learn", master))
                case Wait(token):
                    state = state._replace(waits=_with(state.waits, place, token))
                case Mark() | Barrier():
                    state = state._replace(down=_appended(state.down, place, effect))
                case tuple() if type(effect) is tuple:
                    answers = (one[0] for one in effect if len(one) == 1)
                    state = state._replace(down=_appended(state.down, place, *answers))
        return state

    def _send(self, state: State, source: int, target: int, event: tuple[Any, ...]) -> State:
        if source == target or state.controllers[target] == DEAD:
            return state
        return state._replace(links=_appended(state.links, source * self._size + target, event))

    def _to_listeners(self, state: State, event: tuple[Any, ...], but: int | None = None) -> State:
        for place, role in enumerate(state.roles):
            if role != Role.SLAVE and place != but:
                state = self._to(state, place, event)
        return state

    def _to(self, state: State, place: int, event: tuple[Any, ...]) -> State:
        return (
            state
            if state.controllers[place] == DEAD
            else state._replace(up=_appended(state.up, place, event))
        )

    def _switch(self, state: State, place: int, message: object) -> Iterator[State]:
        is_heeded = state.roles[place] != Role.SLAVE or not self._fences
        match message:
            case Request(why=Why.LOOK) if down := state.down[place]:
                looked = self._role_request(state, place, message)
                yield self._role_request(
                    looked._replace(down=_with(state.down, place, down[1:])), place, down[0]
                )
                if state.left.splits:
                    yield _spent(looked, "splits")
            case Request():
                yield self._role_request(state, place, message)
            case Barrier(token):
                yield self._to(state, place, ("flushed", token))
            case Mark(token, attempt) if is_heeded:
                yield self._to_listeners(state, ("marker", token, attempt))
                for loser in range(self._size) if state.left.lost_markers else ():
                    if state.roles[loser] != Role.SLAVE:
                        yield self._to_listeners(
                            _spent(state, "lost_markers"), ("marker", token, attempt), loser
                        )
            case int(number) if is_heeded:
                if number in state.answered:
                    raise Violation("a packet-in was answered twice")
                yield state._replace(answered=(*state.answered, number))
            case _:
                yield state

    def _role_request(self, state: State, place: int, request: Request) -> State:
        if request.role in (Role.MASTER, Role.SLAVE):
            if request.epoch < state.generation and self._fences:
                return self._to(state, place, ("reply", request, None))
            state = state._replace(generation=request.epoch)
        if request.role == Role.MASTER:
            state = state._replace(
                roles=tuple(Role.SLAVE if one == Role.MASTER else one for one in state.roles)
            )
        if request.role != Role.NO_CHANGE:
            state = state._replace(roles=_with(state.roles, place, request.role))
        return self._to(state, place, ("reply", request, Reply(state.roles[place], state.generation)))
