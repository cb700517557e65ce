"""Each edge's latest report on the fabric."""

from ...wire.links import messages as m
from ..part import Common, Part


class FabricReports(Part):
    def __init__(self, common: Common) -> None:
        super().__init__(common)
        self.reports: dict[int, m.FabricReport] = {}

    def connected(self, hello: m.Hello, now: float) -> None:
        self.reports.pop(hello.identity.address, None)

    def from_agent(self, edge: int, message: m.Message) -> None:
        if isinstance(message, m.FabricReport):
            self.reports[edge] = message
