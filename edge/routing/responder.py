"""Speaks for the routers: answers ND and ping, sends ICMP errors, and fragments what is too large.

The switch only says that a packet needs this, and the agent finds out why. An answer goes straight out of the
port that the packet came from. If that is no local port, the answer is routed like any other packet, and so
passes NAT and security groups as a part of its connection.
"""

from collections.abc import Mapping

from ...wire.addresses import ROUTER_MAC
from ...wire.budgets import Buckets
from ...wire.layout import Context, Flag, Reason, Table
from ...wire.links.networks import Ip
from ...wire.openflow.actions import CONTROLLER
from ...wire.openflow.fields import PORTS
from ..hosts.learner import Learner
from ..networks.packets import ROUTER_LINK_LOCAL
from ..outbox import Frame, Inject
from ..part import Common, Part
from . import messages
from .messages import Error, Header
from .routers import Routers
from .topology import Topology

ANSWERS_PER_SECOND = 100  # of each kind, for each port; and for all else of each router together
_KEPT_FLAGS = Flag.ROUTED.bit | Flag.OUTSIDE.bit | Flag.SKIP_GFIB.bit | Flag.INSPECT.bit
_COUNTERS = "router_answers", "router_errors", "router_over_budget", "fragmented"


class Responder(Part):
    reasons = (Reason.ROUTER,)

    def __init__(self, common: Common, routers: Routers, learner: Learner) -> None:
        super().__init__(common)
        self._routers = routers
        self._learner = learner
        self._budgets = Buckets()

    def packet(self, context: Context, data: bytes, now: float) -> None:
        router, header = self._routers.by_number.get(context.router), messages.read_header(data)
        if router is None or header is None:
            return
        if context.has(Flag.NEIGHBOR):
            self._learner.overhear(Frame(data, context.tenant, context.in_port), now, local=True)
            if (frame := messages.advertisement_frame(ROUTER_MAC, data)) and self._affords(
                "nd", context, now
            ):
                self._outbox.injects.append(
                    Inject(Frame(frame, context.tenant, CONTROLLER), port=context.in_port)
                )
            return
        if context.has(Flag.OUTSIDE):
            mtu: int | None = router.least_mtu
            is_own = header.target in router.outside_ips.values() and len(header.packet) <= router.least_mtu
        else:
            mtu = hop.mtu if (hop := router.hop_to(header.target)) else None
            is_own = header.target in router.inside_ips or header.target.packed == ROUTER_LINK_LOCAL
        if is_own and header.protocol not in PORTS:
            self._send("router_answers", router, context, data, messages.echo_reply(header), now)
        elif is_own or mtu is None or header.ttl <= 1:
            error = Error.NO_PORT if is_own else Error.NO_ROUTE if mtu is None else Error.EXPIRED
            self._complain(error, router, context, data, header, now)
        elif len(header.packet) > mtu and header.may_fragment:
            self._fragment(context, data, header, mtu)
        elif len(header.packet) > mtu:
            self._complain(Error.TOO_BIG, router, context, data, header, now, mtu)

    def unreachable(self, router: Topology, frame: Frame, now: float, outside: bool = False) -> None:
        """Nobody has the address that the router has sent this frame to."""
        flags = Flag.ROUTED.bit | outside * Flag.OUTSIDE.bit
        context = Context(CONTROLLER, frame.tenant, Reason.ROUTER, flags, router=router.number)
        if (header := messages.read_header(frame.data)) is not None:
            self._complain(Error.NO_HOST, router, context, frame.data, header, now)

    def counters(self) -> Mapping[str, int]:
        return {key: self._counts[key] for key in _COUNTERS}

    def _complain(
        self,
        error: Error,
        router: Topology,
        context: Context,
        data: bytes,
        header: Header,
        now: float,
        mtu: int = 0,
    ) -> None:
        if error is Error.NO_PORT:
            source: Ip | None = header.target
        elif context.has(Flag.OUTSIDE):
            source = router.outside_ips.get(header.source.version)
        else:
            source = router.address_towards(header.source, context.tenant)
        packet = messages.error_packet(error, source, header, mtu) if source else None
        self._send("router_errors", router, context, data, packet, now, kind=error)

    def _send(
        self,
        counter: str,
        router: Topology,
        context: Context,
        data: bytes,
        packet: bytes | None,
        now: float,
        kind: object = None,
    ) -> None:
        if packet is None or not self._affords(kind, context, now):
            return
        self._counts[counter] += 1
        frame = Frame(data[6:12] + ROUTER_MAC + packet, context.tenant, CONTROLLER)
        if context.has(Flag.ROUTED):
            table = Table.DEPART if context.has(Flag.OUTSIDE) else Table.ROUTE
            self._outbox.injects.append(Inject(frame, table, flags=Flag.ROUTED.bit, router=router.number))
        else:
            self._outbox.injects.append(Inject(frame, port=context.in_port))

    def _fragment(self, context: Context, data: bytes, header: Header, mtu: int) -> None:
        self._counts["fragmented"] += 1
        table = Table.INBOUND if context.has(Flag.OUTSIDE) else Table.ROUTE
        self._outbox.injects += [
            Inject(
                Frame(data[:12] + one, context.tenant, context.in_port),
                table,
                flags=context.flags & _KEPT_FLAGS,
                router=context.router,
            )
            for one in messages.fragments(header, mtu)
        ]

    def _affords(self, kind: object, context: Context, now: float) -> bool:
        is_granted = self._budgets.take((kind, context.router, context.in_port), ANSWERS_PER_SECOND, now)
        self._counts["router_over_budget"] += not is_granted
        return is_granted
