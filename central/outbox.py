"""What central's decisions ask for. The shell, or a simulator, carries it out."""

from dataclasses import dataclass, field

from ..wire.links.messages import Message


@dataclass
class Outbox:
    agents: list[tuple[int, Message]] = field(default_factory=list)
    bridges: list[tuple[int, bytes]] = field(default_factory=list)
    barriers: list[int] = field(
        default_factory=list
    )  # tell `ConfigPusher.preloaded` when the bridge has caught up

    def clear(self) -> None:
        for queue in (self.agents, self.bridges, self.barriers):
            queue.clear()
