"""Probes the routes across the fabric, by the egress edge's address for each.

Every round also probes the egress edge's own tunnel address. A route is counted as silent only while that
answers, so a busy or dead egress switch is never taken for a broken route.
"""

from collections.abc import Iterable

Path = tuple[str, str]  # the egress edge, and the route

ROUND = 0.05
MISSES = 3
TRIAL_MISSES = 40  # a link that has just been powered must first find its neighbours


class RouteProbes:
    def __init__(self) -> None:
        self.dead: set[Path] = set()
        self.alive: set[Path] = set()  # those that have answered since they were last forgotten
        self._missed: dict[Path, int] = {}
        self._sent: set[Path] = set()
        self._answering: set[str] = set()

    def forget(self, paths: Iterable[Path]) -> None:
        for path in list(paths):
            self.alive.discard(path)
            self._missed.pop(path, None)
            self._sent.discard(path)

    def answered(self, egress: str, route: str | None) -> bool:
        """Returns whether a dead route has come back."""
        if route is None:
            self._answering.add(egress)
            return False
        path = egress, route
        self.forget([path])
        self.alive.add(path)
        revived = path in self.dead
        self.dead.discard(path)
        return revived

    def round(self, paths: set[Path]) -> tuple[list[Path], set[Path]]:
        """Returns the paths that have just died, and those to probe: these, and any in doubt."""
        died = []
        for path in sorted(self._sent - self.dead):
            if path[0] in self._answering:
                self._missed[path] = self._missed.get(path, 0) + 1
                if self._missed[path] >= (MISSES if path in self.alive else TRIAL_MISSES):
                    died.append(path)
        self.forget(died)
        self.dead.update(died)
        self._sent = paths | {path for path in self._missed if path[0] in self._answering}
        self._answering = set()
        return died, set(self._sent)
