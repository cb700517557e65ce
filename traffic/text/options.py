"""What a caller can say about a file that its content leaves open."""

from collections.abc import Mapping
from dataclasses import dataclass, field

FORMATS = (
    *("pcap", "pcapng", "zeek", "zeek-json", "nfdump", "aws-vpc", "coflow", "metis", "csv", "json"),
    *("matrix", "argus", "sflowtool", "flow-tools", "hubble", "azure"),
)
ROLES = ("src", "dst", "time", "weight", "bytes")
SECONDS_IN = {"d": 86400.0, "h": 3600.0, "min": 60.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}


@dataclass(frozen=True)
class ReadOptions:
    format: str | None = None
    # From a role to a header name, a position counted from 1, or "" for no column.
    columns: Mapping[str, str] = field(default_factory=dict)
    encoding: str | None = None
    date_order: str | None = None
    decimal: str | None = None
    time_unit: str | None = None
    idle_timeout: float = 60.0
    # Keep flows to broadcast and multicast addresses, as if these were hosts.
    multicast: bool = False
    # Read a capture by its outer headers: open no tunnel, and decode no flow export.
    outer: bool = False
    # Whether what follows the last colon of a name is a port, to "drop", or a part of the name, to "keep".
    ports: str | None = None

    def __post_init__(self) -> None:
        for what, value, allowed in (
            ("format", self.format, FORMATS),
            ("date order", self.date_order, ("dmy", "mdy")),
            ("decimal mark", self.decimal, ("point", "comma")),
            ("choice for ports", self.ports, ("drop", "keep")),
            ("time unit", self.time_unit, tuple(SECONDS_IN)),
            *(("column role", role, ROLES) for role in self.columns),
        ):
            if value is not None and value not in allowed:
                raise ValueError(f"{value!r} is not a {what}: use one of {', '.join(allowed)}")
        if not self.idle_timeout > 0:
            raise ValueError("the idle timeout must be above 0 seconds")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise ValueError(f"{self.encoding!r} is not a known text encoding") from None
