"""Keeps the L-FIB true: from the ports' settings, from hosts' frames, and from what other edges claim."""

from collections.abc import Collection, Iterable, Mapping

from ...bloom import mac_key
from ...wire import frames
from ...wire.addresses import ip_text
from ...wire.budgets import Buckets
from ...wire.layout import TENANT, Context, Flag, Reason, Table
from ...wire.links.messages import Evict
from ...wire.notifier import Notifier
from ...wire.openflow import fields
from ...wire.openflow.messages import Flow
from ..group.filters import Filters
from ..group.peering import Peering
from ..outbox import Frame, Inject
from ..part import Common, Part
from ..pipeline.rules import Rule
from ..signals import Claim, Has, Shares, Signal, WhoHas
from .admission import Admission
from .conflicts import Conflicts
from .lfib import Entry, LocalFib
from .pacer import Pacer
from .ports import HostKey, Port, Stack
from .rules import false_tunnel_rules, host_rules

_LEARNED_SHARE, _LEAST_LEARNED = 0.125, 100  # of a tenant's misses, and hosts a second
_BACKLOG = 0.25  # seconds of a switch's delay, and seconds' worth of a tenant's new hosts
_AGEING_ROUNDS = 10  # in a host timeout


class Learner(Part):
    reasons = Reason.NEW_SOURCE, Reason.FIRST_FRAME

    def __init__(
        self,
        common: Common,
        lfib: LocalFib,
        filters: Filters,
        conflicts: Conflicts,
        pacer: Pacer,
        peering: Peering,
    ) -> None:
        super().__init__(common)
        self.arrived: Notifier[[HostKey, float]] = Notifier()  # a host is announced here, or first heard
        self._lfib = lfib
        self._filters = filters
        self._conflicts = conflicts
        self._pacer = pacer
        self._admission = Admission(common.timers, self._admit)
        self._learning = Buckets()
        # By tenant: new hosts since a commit, and from when.
        self._unwritten: dict[int, tuple[int, float]] = {}
        self._ageing_due = 0.0
        peering.spread.listen(self._admission.spread)
        common.switch.stack_changed.listen(self._stack_changed)

    def set_ports(self, ports: Collection[Port], now: float) -> None:
        for host in self._lfib.set_ports(ports):
            self._claim(host)
            self.arrived.notify(host, now)

    def packet(self, context: Context, data: bytes, now: float) -> None:
        frame, port = Frame(data, context.tenant, context.in_port), self._lfib.ports[context.in_port]
        entry = self._lfib.hosts.get((frame.tenant, data[6:12]))
        if context.reason == Reason.NEW_SOURCE:
            self._new_source(frame, port, entry is None, now)
        elif entry is not None and entry.port == port:
            self._learn(frame, port, now)

    def overhear(self, frame: Frame, now: float, local: bool) -> frames.Neighbor | None:
        """Learns from ARP and ND who holds an IP address. Returns what the frame says."""
        neighbor = frames.neighbor(frame.data)
        if neighbor is not None and neighbor.sender is not None:
            if local:
                self._lfib.bind((frame.tenant, frame.data[6:12]), neighbor.sender, now)
            else:
                self._lfib.unbind(frame.tenant, neighbor.sender)
        return neighbor

    def signal(self, sender: int, signal: Signal, now: float) -> None:
        match signal:
            case WhoHas(tenant, mac):
                self._outbox.signal(Has(tenant, mac, self._lfib.find((tenant, mac)) is not None), (sender,))
            case Claim(tenant, mac, active, standing):
                self._conflicts.claimed((tenant, mac), sender, standing, active, now)
            case Shares():
                self._conflicts.shared(sender, signal, now)

    def evicted(self, evict: Evict, now: float) -> None:
        self._conflicts.claimed((evict.tenant, evict.mac), evict.rival, evict.standing, True, now)

    def advertised(self, version: int) -> bool:
        """Returns whether a new host's frames wait for the group to confirm this advert."""
        return self._admission.advertised(version)

    def take_turn(self, now: float) -> None:
        """The pacer lets the changes so far take effect."""
        self._conflicts.settle(now)

    def committed(self) -> None:
        self._unwritten.clear()

    def rule_expired(self, flow: Flow) -> None:
        if flow.table in (Table.SOURCE, Table.ALIVE):
            values = fields.Values(flow.match)
            mac = values.raw(fields.ETH_SRC if flow.table == Table.SOURCE else fields.ETH_DST)
            self.host_idle((values[TENANT], mac), values[fields.IN_PORT])

    def host_idle(self, host: HostKey, number: int) -> None:
        """Nothing came from the host on this port, or with 0 nothing came from it and nothing went to it."""
        entry = self._lfib.hosts.get(host)
        if entry is None or bool(number) != (bool(entry.others) or host in self._conflicts.sharers):
            return  # the rule that timed out was about to be replaced
        if number or entry.port.mac != host[1]:
            self._lfib.fall_silent(host, number or entry.port.number)
            self._pacer.defer(host[0])
            if host in self._lfib.hosts and not entry.heard:
                self._claim(host)

    def tick(self, now: float) -> None:
        self._conflicts.tick(now)
        if now >= self._ageing_due:
            self._ageing_due = now + self._limits.host_timeout / _AGEING_ROUNDS
            self._lfib.age(now)

    def rules(self) -> Iterable[Rule]:
        sharers, timeout = self._conflicts.sharers, self._limits.host_timeout
        yield from host_rules(self._lfib, sharers, self._config.settings, timeout)
        if self._switch.userspace:
            yield from false_tunnel_rules(self._lfib.ports.values(), self._switch.stack)

    def warnings(self) -> Iterable[str]:
        return self._lfib.full_budgets()

    def status(self) -> Mapping[str, object]:
        ports = self._lfib.ports
        hosts = [
            {
                "tenant": key[0],
                "mac": key[1].hex(":"),
                "ips": list(map(ip_text, entry.ips)),
                "port": entry.port.name,
                "heard": entry.heard,
                "admitted": entry.admitted,
                "shared_with": [
                    *(ports[number].name for number in entry.others),
                    *map(self._config.name, self._conflicts.sharers.get(key, ())),
                ],
            }
            for key, entry in self._lfib.hosts.items()
        ]
        return {"ports": {port.name: port.tenant for port in ports.values()}, "hosts": hosts}

    def counters(self) -> Mapping[str, int]:
        return {"refused_addresses": self._lfib.refused + self._counts["barred"]}

    def _stack_changed(self, before: Stack) -> None:
        """Most such changes are of devices that are no port, or not yet, and cost no commit."""
        old, new = (
            set(false_tunnel_rules(self._lfib.ports.values(), one)) for one in (before, self._switch.stack)
        )
        if old != new:
            self._switch.mark_rules_stale()

    def _claim(self, host: HostKey) -> None:
        """Settles a move inside the group without central. Only a matching peer can be a rival."""
        rivals = {*self._filters.gfib.lookup(mac_key(*host)), *self._conflicts.sharers.get(host, ())}
        self._conflicts.claim(host, sorted(rivals))

    def _new_source(self, frame: Frame, port: Port, is_new: bool, now: float) -> None:
        host = frame.tenant, frame.data[6:12]
        if is_new and not self._may_learn(host, port, now):
            self._pass_on(host, [frame])
        elif (entry := self._learn(frame, port, now)) is None:
            return
        elif entry.admitted and not is_new:
            self._pass_on(host, [frame])
        else:
            entry.admitted = False
            self.overhear(frame, now, local=True)
            self._admission.hold(host, frame, self._config.settings.moment, now)

    def _may_learn(self, host: HostKey, port: Port, now: float) -> bool:
        """A new host costs the switch three rules, behind which other tenants' rules would have to wait.

        So a tenant gets fewer while the switch is slow to take them.
        A host that is declared costs nothing more, and one that would be refused must not slip past.
        """
        if port.mac == host[1] or self._conflicts.is_barred(host, now) or self._lfib.is_full(port):
            return True
        rate = max(self._limits.tenant_misses * _LEARNED_SHARE, _LEAST_LEARNED)
        count, since = self._unwritten.get(host[0], (0, now))
        is_slow = not self._switch.is_current and now - since > _BACKLOG
        if (is_slow and count >= _BACKLOG * rate) or not self._learning.take(host[0], rate, now):
            return False
        self._unwritten[host[0]] = count + 1, since
        return True

    def _learn(self, frame: Frame, port: Port, now: float) -> Entry | None:
        host = frame.tenant, frame.data[6:12]
        entry = self._lfib.hosts.get(host)
        if entry is not None and ((entry.port == port and entry.active) or port.number in entry.others):
            return entry
        if port.mac != host[1] and self._conflicts.is_barred(host, now):
            self._counts["barred"] += 1
            return None
        if (entry := self._lfib.learn(port, host[1], now, frames.vlan(frame.data))) is not None:
            self._pacer.defer(frame.tenant)
            self._claim(host)
            self.arrived.notify(host, now)
        return entry

    def _admit(self, host: HostKey, held: list[Frame]) -> None:
        if (entry := self._lfib.hosts.get(host)) is None:
            return
        if not entry.admitted:
            entry.admitted = True
            self._pacer.defer(host[0])
        self._pass_on(host, held)

    def _pass_on(self, source: HostKey, held: list[Frame]) -> None:
        flags = Flag.SKIP_GFIB.bit if self._config.settings.excludes(*source) else 0
        self._outbox.injects += [Inject(frame, Table.POLICY, flags=flags) for frame in held]
