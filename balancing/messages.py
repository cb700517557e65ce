"""What controllers tell each other under the distributed policies. Any message may be lost."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

Load = Annotated[float, Meta(ge=0, le=1e30)]
Limit = Annotated[float, Meta(ge=1e-30, le=1e30)]
Mode = Literal["receiving", "idle", "sending"]


class _Message(Struct, frozen=True, tag=True):
    sender: str


class Status(_Message, frozen=True):
    """LBDC-DM: the sample that neighbours take of each other every round."""

    load: Load
    capacity: Limit
    mode: Mode


class Help(_Message, frozen=True):
    switch: str
    load: Load


class Acc(_Message, frozen=True):
    switch: str


class Rej(_Message, frozen=True):
    switch: str
    room: Load  # the heaviest switch that it would still take


class Mig(_Message, frozen=True):
    switch: str


class Confirm(_Message, frozen=True):
    switch: str


class Inform(_Message, frozen=True):
    """Load informing: a controller's load."""

    load: Load
    threshold: Limit
    stuck: bool = False  # overloaded with nothing that it can shed, so nobody should wait for it


class Offer(_Message, frozen=True):
    """Load informing's migration request: switches and their loads."""

    switches: tuple[tuple[str, Load], ...]


class Verdict(_Message, frozen=True):
    switches: tuple[str, ...]
    accepted: bool


Message = Status | Help | Acc | Rej | Mig | Confirm | Inform | Offer | Verdict
