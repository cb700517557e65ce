"""An edge as a member of its group: whom it listens to, and who is its designated switch.

There is no election. Each member subscribes to the first live edges in the group's order of succession,
and takes the first of them as designated. Members that disagree, because a peer link is broken, still
share a backup, which relays between them.

A member sends a keep-alive at each tick to its relays and ring neighbours, which answer at once. Silence is
counted in the keep-alives that are unanswered, so a rest or a stall of its own is never taken for another's
failure.
"""

from ...wire.links.messages import Advert, Assignment, Message, PeerKeepAlive, Subscribe, Unsubscribe, Update
from ..outbox import Outbox


class Member:
    def __init__(self, address: int, outbox: Outbox) -> None:
        self.relays: tuple[int, ...] = ()  # the designated switch first
        self.silence: dict[int, int] = {}  # by each edge that is to be dialled
        self._address = address
        self._outbox = outbox
        self._assignment: Assignment | None = None
        self._linked = {address}
        self._refusing: set[int] = set()
        self._near_central: set[int] = set()
        self._subscribed: dict[int, bool] = {}
        self._renew = False

    @property
    def designated(self) -> int | None:
        return self.relays[0] if self.relays else None

    def unheard(self) -> tuple[int, ...]:
        return tuple(sorted(edge for edge in self.silence if self._is_silent(edge)))

    def doubted(self) -> tuple[int, ...]:
        return tuple(edge for edge, ticks in self.silence.items() if ticks > 1 or edge in self._refusing)

    def awaits_answer(self) -> bool:
        return any(self.silence.values()) or bool(self._refusing)

    def reports_by_another(self) -> bool:
        return self.designated in self._subscribed and self.reaches_central(self.designated or 0)

    def ways_to_central(self) -> list[int]:
        """The ring neighbours that could relay the control link, the upstream one first."""
        ring = self._assignment.ring if self._assignment else ()
        return [edge for edge in ring if self.reaches_central(edge)]

    def reaches_central(self, edge: int) -> bool:
        return edge in self._near_central and not self._is_silent(edge)

    def assign(self, assignment: Assignment) -> None:
        """Subscribes anew, since adverts of the new peers may have come early and been passed over."""
        self._assignment = assignment
        self._choose()
        self._renew = True

    def linked(self, edge: int) -> None:
        self._linked.add(edge)

    def unlinked(self, edge: int) -> None:
        self._linked.discard(edge)
        self._near_central.discard(edge)
        self._subscribed.pop(edge, None)
        if edge in self.silence:
            self._refusing.add(edge)
            self._choose()

    def heard(self, edge: int, keepalive: PeerKeepAlive) -> None:
        if edge in self.silence:
            was_dead = self._is_dead(edge)
            self.silence[edge] = 0
            self._refusing.discard(edge)
            (self._near_central.add if keepalive.central else self._near_central.discard)(edge)
            if was_dead:
                self._choose()

    def tick(self) -> None:
        for edge in self.silence:
            self.silence[edge] += 1
            self._outbox.up.append((edge, PeerKeepAlive()))
        self._choose()

    def subscribe(self, advert: Advert) -> None:
        """Brings the subscriptions in line with the relays."""
        for relay in [relay for relay in self._subscribed if relay not in self.relays]:
            del self._subscribed[relay]
            self._outbox.up.append((relay, Unsubscribe()))
        for relay in self.relays:
            designated = relay == self.designated
            if relay in self._linked and (self._renew or self._subscribed.get(relay) != designated):
                self._subscribed[relay] = designated
                self._outbox.up.append((relay, Subscribe(advert, designated)))
        self._renew = False

    def update(self, advert: Advert, confirm: bool) -> None:
        for relay, designated in self._subscribed.items():
            self._outbox.up.append((relay, Update(advert, confirm and designated)))

    def send_state(self, message: Message) -> None:
        """Through the designated switch, or straight to central while that cannot pass it on."""
        relay = self.designated
        if relay in self._subscribed and (relay == self._address or self.reports_by_another()):
            self._outbox.up.append((relay, message))
        else:
            self._outbox.central.append(message)

    def _is_silent(self, edge: int) -> bool:
        return self._assignment is not None and self.silence.get(edge, 0) > self._assignment.settings.misses

    def _is_dead(self, edge: int) -> bool:
        return edge in self._refusing or self._is_silent(edge)

    def _choose(self) -> None:
        if self._assignment is None:
            return
        relays: list[int] = []
        dialled = set(self._assignment.ring)
        for edge in self._assignment.group:
            dialled.add(edge)  # the dead too, so as to notice their return
            if not self._is_dead(edge):
                relays.append(edge)
                if len(relays) > self._assignment.settings.backups:
                    break
        self.relays = tuple(relays)
        self.silence = {edge: self.silence.get(edge, 0) for edge in sorted(dialled - {self._address})}
        self._refusing &= dialled
