"""A `Central` whose edges are only the messages that it is given."""

from lazyctrl.central.core import Central
from lazyctrl.central.group.groups import Groups
from lazyctrl.wire.layout import Context, Reason
from lazyctrl.wire.links import messages as m
from support.overlay_parts import advert, drain, identity, mac, packet_in


class Network:
    """Edge n has host n of tenant 1. Edges in `old` are agents of revision 0."""

    def __init__(self, groups, old=(), capacities=None, window=120.0, **settings):
        names = [[f"e{edge}" for edge in group] for group in groups]
        settings = m.Settings(**{"filters": 1000, **settings})
        self.central = central = Central(settings, max(map(len, groups)), Groups(names), window)
        self.now, self.versions = 0.0, {}
        self.designated = {edge: group[0] for group in groups for edge in group}
        for edge in self.designated:
            own = identity(edge, (capacities or {}).get(edge, 1000), revision=int(edge not in old))
            central.hello(m.Hello(own), 0)
            central.wheel.bridge_connected(edge, relayed=False)
            central.from_agent(edge, m.Report(advert(edge, 1, [edge]), 1, None, (m.Host(1, mac(edge)),)))
            self.versions[edge] = 1
        self.now = 1000.0  # past the pause between pushes, and the roll call
        for _ in range(2):
            self.sent(100)
        for edge in self.designated:
            self.keepalive(edge)

    def sent(self, later=0):
        """To agents, since the last call."""
        self.now += later
        self.central.timers.expire(self.now)
        self.central.settle(self.now)
        return drain(self.central.outbox.agents)

    def keepalive(self, edge, **more):
        own = {"version": self.versions[edge], "designated": self.designated[edge], "ready": True}
        self.central.from_agent(edge, m.EdgeKeepAlive(**own | more))

    def tick(self, silent=(), **reports):
        """All but the `silent` answer, each `e<n>` with those fields. Returns central's keep-alives."""
        central = self.central
        self.now += central.settings.keepalive
        for edge in list(central.wheel.watched):
            if central.wheel.check_bridge(edge, heard=False) and edge not in silent:
                central.wheel.check_bridge(edge, heard=True)
        central.tick(self.now)
        keepalives = [one for one in self.sent() if isinstance(one[1], m.CentralKeepAlive)]
        for edge, _ in keepalives:
            if edge not in silent:
                self.keepalive(edge, **reports.get(f"e{edge}", {}))
        return keepalives

    def ask(self, edge, host):
        self.central.router.answer(
            edge, [packet_in(Context(1, 1, Reason.ROUTE), mac(host) + bytes(54))], self.now
        )
        return self.sent()

    def change(self, edge, hosts=(), gone=()):
        """Returns the edge's new advert."""
        version = self.versions[edge] = self.versions[edge] + 1
        news = tuple(m.Host(1, mac(host)) for host in hosts), tuple((1, mac(host)) for host in gone)
        self.central.from_agent(
            edge, m.Report(new := advert(edge, version, hosts), version, version - 1, *news)
        )
        return new
