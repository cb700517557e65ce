"""The keys that an operator has revoked. Every controller and every agent holds them all."""

from collections.abc import Callable, Iterable

from ..wire.links import messages as m
from ..wire.notifier import Notifier
from .part import Common, Part


class Revocations(Part):
    def __init__(self, common: Common) -> None:
        super().__init__(common)
        self.keys: set[bytes] = set()  # fingerprints
        self._grown: Notifier[[]] = Notifier()

    def watch(self, grown: Callable[[], None]) -> None:
        self._grown.listen(grown)

    def add(self, keys: Iterable[bytes]) -> None:
        if news := set(keys) - self.keys:
            self.keys |= news
            message = m.Revoked(tuple(sorted(news)))
            self._changes.record(message)
            self._changes.mark_unsaved(groups=True)
            self._outbox.agents += [(edge, message) for edge in self._edges]
            self._grown.notify()

    def connected(self, hello: m.Hello, now: float) -> None:
        if self.keys:
            self._outbox.agents.append((hello.identity.address, m.Revoked(tuple(sorted(self.keys)))))
