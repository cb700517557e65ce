"""The edges that central knows, by tunnel address, by name and by datapath id."""

from collections.abc import Callable, Iterable, Iterator, Mapping

from ..wire.addresses import dotted
from ..wire.links.messages import Identity, Refusal


class Directory(Mapping[int, Identity]):
    def __init__(self) -> None:
        self.by_name: dict[str, Identity] = {}
        self.by_datapath: dict[int, int] = {}
        self._by_address: dict[int, Identity] = {}

    def __getitem__(self, edge: int) -> Identity:
        return self._by_address[edge]

    def __contains__(self, edge: object) -> bool:
        return edge in self._by_address

    def __iter__(self) -> Iterator[int]:
        return iter(self._by_address)

    def __len__(self) -> int:
        return len(self._by_address)

    def known(self, edges: Iterable[int]) -> Iterator[int]:
        return filter(self._by_address.__contains__, edges)

    def name(self, edge: int) -> str:
        return self[edge].name if edge in self else dotted(edge)

    def refusal(self, identity: Identity, is_alive: Callable[[int], bool]) -> Refusal | None:
        """A live edge keeps its name and its address from any other."""
        for what, other in self._holders(identity).items():
            if other.datapath_id != identity.datapath_id and is_alive(other.address):
                reason = f"its {what} is in use by the edge {other.name} at {dotted(other.address)}"
                return Refusal(reason, final=True)
        return None

    def replaced_by(self, identity: Identity) -> list[Identity]:
        """The edges that have its name or its address, but not both."""
        own = identity.name, identity.address
        return [other for other in self._holders(identity).values() if (other.name, other.address) != own]

    def add(self, identity: Identity) -> None:
        if (old := self.get(identity.address)) is not None:
            self.by_datapath.pop(int.from_bytes(old.datapath_id), None)
        self._by_address[identity.address] = self.by_name[identity.name] = identity
        self.by_datapath[int.from_bytes(identity.datapath_id)] = identity.address

    def remove(self, edge: int) -> Identity:
        identity = self._by_address.pop(edge)
        del self.by_name[identity.name]
        self.by_datapath.pop(int.from_bytes(identity.datapath_id), None)
        return identity

    def _holders(self, identity: Identity) -> dict[str, Identity]:
        found = {"name": self.by_name.get(identity.name), "tunnel address": self.get(identity.address)}
        return {what: other for what, other in found.items() if other is not None}
