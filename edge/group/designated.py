"""An edge as designated switch or backup: it relays adverts, and passes state on to central.

Any edge does this for whoever subscribes to it. A backup passes each advert on just as the designated
switch does, so none waits for a takeover.
"""

from collections import Counter, defaultdict

from ...wire.links.messages import Advert, Adverts, Applied, Report, Sealed, Spread, State
from ...wire.tls.signer import unchecked
from ..outbox import Outbox

_MOST_SEALED = 256  # in one batch, which must fit a frame


class Designated:
    def __init__(self, outbox: Outbox) -> None:
        self.subscribers: dict[int, Advert] = {}
        self._outbox = outbox
        self._unconfirmed: dict[int, tuple[int, set[int]]] = {}
        self._reports: list[Report] = []
        self._sealed: list[Sealed] = []
        self._sealed_hosts = False
        self._flows: defaultdict[int, Counter[int]] = defaultdict(Counter)

    def subscribe(self, advert: Advert) -> None:
        others = tuple(other for edge, other in self.subscribers.items() if edge != advert.edge)
        self._outbox.down.append((advert.edge, Adverts(others)))
        self.subscribers[advert.edge] = advert
        self.update(advert, confirm=False)

    def unsubscribe(self, edge: int) -> None:
        self.subscribers.pop(edge, None)
        self._unconfirmed.pop(edge, None)
        for origin, (version, _) in list(self._unconfirmed.items()):
            self.applied(edge, Applied(origin, version))

    def update(self, advert: Advert, confirm: bool) -> None:
        if advert.edge not in self.subscribers:
            return
        self.subscribers[advert.edge] = advert
        targets = [edge for edge in self.subscribers if edge != advert.edge]
        message = Adverts((advert,), confirm)
        self._outbox.down += [(edge, message) for edge in targets]
        if confirm:
            self._unconfirmed[advert.edge] = advert.version, {*targets, advert.edge}
            self.applied(advert.edge, Applied(advert.edge, advert.version))

    def applied(self, sender: int, applied: Applied) -> None:
        version, waiting = self._unconfirmed.get(applied.edge, (None, set()))
        if version == applied.version:
            waiting.discard(sender)
            if not waiting:
                del self._unconfirmed[applied.edge]
                self._outbox.down.append((applied.edge, Spread(applied.version)))

    def gather(self, sender: int, state: State) -> None:
        self._reports += [report for report in state.reports if report.advert.edge == sender]
        if sender in state.flows:
            self._flows[sender].update(state.flows[sender])

    def gather_sealed(self, sealed: Sealed) -> None:
        """Counts of flows wait for the batch, or go along with news of hosts, so that all stay in order."""
        self._sealed.append(sealed)
        state = unchecked(sealed)
        self._sealed_hosts |= state is None or bool(state.reports) or len(self._sealed) >= _MOST_SEALED

    def report_hosts(self) -> None:
        if self._reports or self._sealed_hosts:
            self._outbox.central.append(State(tuple(self._reports), sealed=self._take_sealed()))
            self._reports.clear()

    def report_flows(self) -> None:
        if self._flows or self._sealed:
            flows = {edge: dict(row) for edge, row in self._flows.items()}
            self._outbox.central.append(State(flows=flows, sealed=self._take_sealed()))
            self._flows.clear()

    def _take_sealed(self) -> tuple[Sealed, ...]:
        taken, self._sealed, self._sealed_hosts = tuple(self._sealed), [], False
        return taken
