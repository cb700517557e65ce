"""Cuts into fragments again what the kernel datapath has reassembled, and then given to a controller.

That datapath reassembles to track a connection, and remembers the fragments' size for the way out. A
packet-out has forgotten it, so the whole datagram would be too large for the tunnel or the port. Central's
packet-out is lost in that way, and the agent, which hears of the answer, sends the fragments in its place.
"""

from collections.abc import Iterable, Iterator

from ...wire.layout import Context, Table
from ...wire.openflow.actions import CONTROLLER
from ..headless.requests import Requests
from ..hosts.lfib import LocalFib
from ..outbox import Frame, Inject
from ..part import Common, Part
from . import messages
from .routers import Routers
from .rules import ETHERNET

_LEAST_MTU = 576


class Refragmenter(Part):
    def __init__(self, common: Common, lfib: LocalFib, routers: Routers, requests: Requests) -> None:
        super().__init__(common)
        self._lfib = lfib
        self._routers = routers
        requests.answered.listen(self._answered)

    def cut(self, injects: Iterable[Inject]) -> Iterator[Inject]:
        for inject in injects:
            parts = None if inject.table == Table.PUNT else self._parts(inject.frame)
            yield from (inject,) if parts is None else (inject._replace(frame=one) for one in parts)

    def _answered(self, context: Context, data: bytes) -> None:
        for part in self._parts(Frame(data, context.tenant, CONTROLLER)) or ():
            self._outbox.tunnel(part, (context.peer,))

    def _parts(self, frame: Frame) -> list[Frame] | None:
        """None for a frame that fits, or that nothing can have reassembled."""
        data, tenant, _ = frame
        if self._switch.userspace or len(data) <= _LEAST_MTU + ETHERNET:
            return None
        router, mtu = self._routers.by_tenant.get(tenant), self._limits.tenant_mtu
        mtu = min(mtu, router.inside[tenant].mtu or mtu) if router else mtu
        if len(data) <= mtu + ETHERNET or (header := messages.read_header(data)) is None:
            return None
        ports = (self._lfib.ports[one] for one in self._lfib.ports_by_tenant().get(tenant, ()))
        is_tracked = router or tenant in self._lfib.routing.external or any(one.filtered for one in ports)
        if not (is_tracked and header.is_whole and (header.may_fragment or header.source.version == 6)):
            return None
        return [frame._replace(data=data[:12] + one) for one in messages.fragments(header, mtu)]
