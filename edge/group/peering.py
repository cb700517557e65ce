"""The group's protocol: how each member's filter reaches all the others, with no help from central.

A member *subscribes* to its *relays*: the designated switch and its backups. It sends them its *advert*, a
complete and versioned filter of its hosts, and again whenever that changes. A relay answers a subscription
with all the adverts that it holds, and passes each new one on to its other subscribers. Since an advert
replaces the one before, nothing needs to arrive in order or only once, and a new relay needs no history.

An advert that has a new host asks to be confirmed. Each member answers `Applied` once its switch has the
filter, and the relay then sends `Spread`, which lets that host's first frames go.

Reports for central take the same way, so that a group needs one state link, and its counts of new
flows go in one batch. Under TLS a member signs both,
and so a relay can withhold them but not alter them. An edge that is its own relay goes through the same
steps.
"""

from collections.abc import Iterable, Mapping

from ...wire.errors import ProtocolError
from ...wire.links import messages as m
from ...wire.notifier import Notifier
from ...wire.tls.signer import Signer
from ..failover.control_link import ControlLink
from ..part import Common, Part
from .designated import Designated
from .filters import Filters
from .member import Member


class Peering(Part):
    def __init__(
        self,
        common: Common,
        member: Member,
        designated: Designated,
        filters: Filters,
        control: ControlLink,
        signer: Signer,
    ) -> None:
        super().__init__(common)
        self.others: frozenset[int] = frozenset()  # the members whose filters this edge uses
        self.keys: dict[int, bytes] = {}  # with which they sign
        self.filters_changed: Notifier[[list[int]]] = Notifier()  # with the peers whose adverts are news
        self.spread: Notifier[[int]] = Notifier()  # the whole group has this version of our advert
        self.flows_due: Notifier[[]] = Notifier()  # it is time to report the new flows
        self.flows_reported: Notifier[[Iterable[int]]] = Notifier()  # with the peers that they went to
        self.guest_updated: Notifier[[m.Advert, float]] = Notifier()  # by way of a relay, and not checked yet
        self._member = member
        self._designated = designated
        self._filters = filters
        self._control = control
        self._signer = signer
        self._advert: m.Advert | None = None
        self._unasked: set[int] = set()  # callers of revision 0, which expect a keep-alive at every tick
        # By relay and advertiser: the version to confirm, once the switch has this generation of rules.
        self._unconfirmed: dict[tuple[int, int], tuple[int, int]] = {}
        self._flows_due = 0.0

    def advertise(self, advert: m.Advert, confirm: bool = False) -> None:
        self._advert = advert
        self._member.update(advert, confirm)

    def report(self, state: m.State) -> None:
        self.flows_reported.notify(state.flows.get(self._address, ()))
        self._member.send_state(state)
        if state.reports and not self._member.reports_by_another():
            self._control.expect_answer()

    def keepalive(self) -> m.PeerKeepAlive:
        return m.PeerKeepAlive(central=self._control.hears_central and not self._control.relayed)

    def from_relay(self, relay: int, message: m.Message, now: float) -> None:
        """On a peer link that this edge has dialled."""
        match message:
            case m.PeerKeepAlive():
                if self._member.reaches_central(relay) and not message.central:
                    self._control.expect_answer()
                self._member.heard(relay, message)
            case m.GuestUpdate():
                self.guest_updated.notify(message.advert, now)
            case m.Adverts():
                self._take(filter(self._is_genuine, message.adverts), now)
                for advert in message.adverts if message.confirm else ():
                    self._unconfirmed[relay, advert.edge] = advert.version, self._switch.generation
                self.committed()
            case m.Spread():
                self.spread.notify(message.version)

    def from_member(self, member: int, message: m.Message) -> None:
        """On a peer link that this edge has accepted."""
        if isinstance(message, m.Subscribe | m.Update) and message.advert.edge != member:
            raise ProtocolError("an edge may advertise only its own hosts")
        match message:
            case m.Subscribe():
                self._designated.subscribe(message.advert)
            case m.Unsubscribe():
                self._designated.unsubscribe(member)
            case m.Update():
                self._designated.update(message.advert, message.confirm)
            case m.Applied():
                self._designated.applied(member, message)
            case m.State() if message.sealed:
                self._designated.gather_sealed(message.sealed[0])
            case m.State() if not self._signer.signs:
                self._designated.gather(member, message)

    def member_connected(self, member: int, revision: int) -> None:
        self._designated.unsubscribe(member)
        (self._unasked.discard if revision else self._unasked.add)(member)
        self._outbox.down.append((member, self.keepalive()))

    def member_lost(self, member: int) -> None:
        self._designated.unsubscribe(member)
        self._unasked.discard(member)

    def configure(self, message: m.Message, now: float) -> None:
        match message:
            case m.Assignment():
                self.others = frozenset(message.group if message.settings.mode == "lazy" else ())
                self.others -= {self._address}
                self._filters.follow(self.others.union(message.guests), message.outages, now, message.kept)
                self.filters_changed.notify(self._filters.take(message.adverts, now))
                self._member.assign(message)
                self.keys = {peer: key for peer, key in self.keys.items() if peer in message.group}
            case m.Adverts():
                self._take(message.adverts, now)
            case m.Keys():
                self.keys |= message.keys
                if (assignment := self._config.assignment) is not None:
                    self._member.assign(assignment)  # adverts under a new key may have been passed over

    def committed(self) -> None:
        for (relay, edge), (version, needed) in list(self._unconfirmed.items()):
            if needed <= self._switch.in_force or not self._switch.up:
                del self._unconfirmed[relay, edge]
                self._outbox.up.append((relay, m.Applied(edge, version)))

    def tick(self, now: float) -> None:
        self._member.tick()
        keepalive = self.keepalive()
        self._outbox.down += [(member, keepalive) for member in sorted(self._unasked)]
        if self._switch.up and not self._switch.lags:
            self._filters.remind(self._outbox, now)
        if now >= self._flows_due:
            self._flows_due = now + self._config.settings.report_interval * self._control.report_pace
            self._designated.report_flows()
            self.flows_due.notify()

    def is_alert(self, now: float) -> bool:
        return bool(self._unasked) or self._member.awaits_answer()

    def settle(self, now: float) -> None:
        outbox = self._outbox
        if self._advert is not None:
            self._member.subscribe(self._advert)
        if self._signer.signs:
            outbox.up[:] = [(relay, self._signer.seal(self._address, one)) for relay, one in outbox.up]
        while self._loop_back(now):
            pass
        self._designated.report_hosts()

    def status(self) -> Mapping[str, object]:
        assignment, name, designated = self._config.assignment, self._config.name, self._member.designated
        return {
            "group": list(map(name, assignment.group)) if assignment else [],
            "guests": list(map(name, assignment.guests)) if assignment else [],
            "outages": list(map(name, assignment.outages)) if assignment else [],
            "designated": None if designated is None else name(designated),
            "unheard": list(map(name, self._member.unheard())),
            "filters": {name(address): advert.version for address, advert in self._filters.adverts.items()},
            "filter_bytes": self._filters.gfib.size(),
            "false_positive_rate": self._filters.gfib.false_positive_rate(),
        }

    def counters(self) -> Mapping[str, int]:
        return {"forgeries": self._counts["forgeries"]}

    def _loop_back(self, now: float) -> bool:
        outbox, address = self._outbox, self._address
        up = [message for edge, message in outbox.up if edge == address]
        down = [message for edge, message in outbox.down if edge == address]
        if not up and not down:
            return False
        for queue in (outbox.up, outbox.down):
            queue[:] = [item for item in queue if item[0] != address]
        for message in up:
            self.from_member(address, message)
        for message in down:
            self.from_relay(address, message, now)
        return True

    def _is_genuine(self, advert: m.Advert) -> bool:
        if not self._filters.is_news(advert):
            return False  # not worth the check
        genuine = self._signer.is_genuine(advert, self.keys.get(advert.edge, b""))
        self._counts["forgeries"] += not genuine
        return genuine

    def _take(self, adverts: Iterable[m.Advert], now: float) -> None:
        if news := self._filters.take(adverts, now):
            self.filters_changed.notify(news)
