"""Keeps each OpenFlow port number with the port that the rules mean by it.

Open vSwitch takes a number from a port, and gives it to one that asks for it with `ofport_request`, unless
the holder has asked for it too. So the agent *pins* its ports: it asks for the numbers that they have. It
also withdraws a request for a pinned number, which the switch would grant the instant that the holder goes.
"""

from collections.abc import Iterator, Mapping
from uuid import UUID

from .rows import InterfaceRow, Operation, where

LAST_NUMBER = 0xFEFF


class Numbering:
    """A reading of a bridge's interfaces, each with its UUID, by name."""

    def __init__(self, interfaces: Mapping[str, tuple[UUID, InterfaceRow]]) -> None:
        self.refused: dict[str, tuple[int, str]] = {}  # the number asked for, and its holder
        self._interfaces = interfaces
        self._requests = {name: row.ofport_request for name, (_, row) in interfaces.items()}
        given = {name: row.ofport or 0 for name, (_, row) in interfaces.items()}
        self._numbers = {name: number for name, number in given.items() if 0 < number <= LAST_NUMBER}
        self._moving: set[str] = set()
        self._threatened: set[str] = set()
        holders = {number: name for name, number in self._numbers.items()}
        for name, request in self._requests.items():
            if request is None or given[name] in (request, -1):
                continue
            holder = holders.get(request)
            if holder is not None and self._requests[holder] == request:
                self.refused[name] = request, holder
                continue
            self._moving.add(name)
            if holder is not None and self._requests[holder] is None:
                self._threatened.add(holder)

    def number(self, name: str) -> int:
        """0 if it has none, or may be about to lose it."""
        return 0 if name in self._moving or name in self._threatened else self._numbers.get(name, 0)

    def free_numbers(self) -> Iterator[int]:
        """From the highest down, which are far from any that the switch gives out by itself."""
        taken = {*self._numbers.values(), *self._requests.values()}
        return (number for number in range(LAST_NUMBER, 0, -1) if number not in taken)

    def pin(self, name: str) -> list[Operation]:
        """Operations that pin a port, unless it is on its way to a number that it has asked for."""
        number = self._numbers.get(name)
        if number is None or self._requests[name] == number or name in self._moving:
            return []
        # A condition skips this one operation, where the IDL's `verify` would fail the whole transaction.
        unchanged = [["ofport", "==", number], ["ofport_request", "==", self._requests[name] or ["set", []]]]
        condition = where(self._interfaces[name][0]) + unchanged
        return [{"op": "update", "table": "Interface", "where": condition, "row": {"ofport_request": number}}]

    def settle_disputes(self) -> list[Operation]:
        return [
            operation for name in sorted({*self.refused, *self._threatened}) for operation in self.pin(name)
        ]
