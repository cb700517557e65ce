"""Central's binder and two edges' decisions, with the messages between them in queues."""

from lazyctrl.central.networks.draft import Draft
from lazyctrl.central.networks.usage import Usage
from lazyctrl.edge.core import Edge
from lazyctrl.edge.hosts.ports import Limits
from lazyctrl.wire.links import facts
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.links.link import Framer, encode
from lazyctrl.wire.links.networks import Bind, Bindings
from support.centrals import Network
from support.networks.records import applied
from support.overlay_parts import drain


def sent(message):
    (framer := Framer()).unread += encode(message)
    return framer.next()


class World:
    def __init__(self, catalog):
        self.network, self.catalog = Network([[1, 2]]), catalog
        self.binder = self.network.central.binder
        self.binder.set_catalog(catalog)
        self.edges = {number: Edge(number, Limits(), 1) for number in (1, 2)}
        self.up, self.down = {1: [], 2: []}, {1: [], 2: []}
        self.messages = 0

    def plug(self, edge, *plugs):
        self.edges[edge].set_ports([], 0, plugs)

    def declare(self, **change):
        applied(self.catalog, force=True, binder=self.binder, **change)

    def reconnect(self, edge):
        self.up[edge], self.down[edge] = [], []
        self.binder.disconnected(edge)
        self.edges[edge].configure(m.Welcome(), 0)

    def send(self, edge):
        self.edges[edge].settle(0)
        self.up[edge] += [one for one in drain(self.edges[edge].outbox.central) if isinstance(one, Bind)]

    def hear(self, edge):
        for message in drain(self.up[edge]):
            self.binder.from_agent(edge, sent(message))

    def store(self):
        draft = Draft(self.catalog, Usage(self.network.central.clib), str, force=True)
        plans, change = self.binder.plan(draft), draft.change()
        self.binder.changed(change, self.catalog.apply(change, draft.next_tenant))
        self.binder.planned(plans)

    def tell(self):
        for edge, message in self.network.sent():
            self.down[edge] += [message] * isinstance(message, (Bindings, *facts.KINDS))

    def take(self, edge):
        for message in drain(self.down[edge]):
            self.messages += 1
            self.edges[edge].configure(sent(message), 0)

    def settle(self):
        for _ in range(3):
            for edge in self.edges:
                self.send(edge)
                self.hear(edge)
                self.store()
                self.tell()
                self.take(edge)

    def bound(self, edge):
        self.settle()
        return {plug.name: one.binding.port for plug, one in self.edges[edge].bindings.bound()}

    def warnings(self, edge):
        self.settle()
        return " ".join(self.edges[edge].bindings.warnings())
