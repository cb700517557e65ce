"""When a controller should try to become leader. etcd's compare-and-set, or else the higher term, decides."""

from collections.abc import Collection, Mapping

from .messages import ControllerKeepAlive
from .records import Leader

_TURN = 3  # ticks that each candidate waits for the one before it


class Election:
    def __init__(self, name: str) -> None:
        self._name = name
        self._heard_in: int | None = None  # the last term whose leader this controller has heard
        self._vacant = 0

    def should_run(
        self,
        leader: Leader | None,
        live: Mapping[str, ControllerKeepAlive],
        registered: Collection[str],
        draining: bool,
    ) -> bool:
        """Call once a tick."""
        if leader is not None and leader.controller in live:
            self._heard_in = leader.term
        gives_way = leader and leader.controller in live and live[leader.controller].unfit and not draining
        if leader is not None and not gives_way and self._may_live(leader, live, registered):
            self._vacant = 0
            return False
        self._vacant += 1
        line = sorted(
            [(draining, self._name), *((keepalive.draining, name) for name, keepalive in live.items())]
        )
        return self._vacant > _TURN * line.index((draining, self._name))

    def stand_aside(self) -> None:
        """Call instead while this controller is cut off. The leader's silence then proves nothing."""
        self._heard_in, self._vacant = None, 0

    def _may_live(
        self, leader: Leader, live: Mapping[str, ControllerKeepAlive], registered: Collection[str]
    ) -> bool:
        name = leader.controller
        if name == self._name or name in live or any(name in keepalive.hears for keepalive in live.values()):
            return True
        # Two controllers that cannot hear each other would otherwise depose each other for ever. One that
        # was never heard in its term is left alone until etcd itself has stopped hearing it.
        return self._heard_in != leader.term and name in registered
