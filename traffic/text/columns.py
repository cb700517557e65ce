"""Tells from a header which columns hold a flow's ends, time, weight and bytes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

from .options import SECONDS_IN

# Names are compared in lower case and without punctuation. In each list, earlier names win.
_WORDS = [
    ("src", "dst"),
    ("src", "dest"),
    ("source", "destination"),
    ("source", "dest"),
    ("source", "target"),
]
_ROLES = [("orig", "resp"), ("from", "to"), ("client", "server"), ("sender", "receiver"), ("local", "remote")]


def _spellings(pairs: list[tuple[str, str]], shapes: str) -> list[tuple[str, str]]:
    return [(shape.format(a), shape.format(b)) for shape, (a, b) in product(shapes.split(), pairs)]


_IPV6_ENDS = _spellings(_WORDS, "{}ipv6address {}ipv6 ipv6{}addr ipv6{} {}6addr {}ip6")
_ENDS = [
    ("src", "dst"),
    *_spellings(_WORDS, "{}ip {}addr {}address {}ipaddr {}ipaddress {}ipv4address {}ipv4 {}4addr {}ip4"),
    *_spellings(_WORDS, "ip{} ipv4{} ipv4{}addr ip{}addr pkt{}addr connection{}ip wscol{} wscoldef{}"),
    *_IPV6_ENDS,
    ("idorigh", "idresph"),
    ("sa", "da"),
    ("sip", "dip"),
    ("saddr", "daddr"),
    *_spellings(_WORDS + _ROLES, "{} {}ip {}addr {}address {}h {}host {}hostname {}name {}node {}id {}vm"),
    *_spellings(_WORDS + _ROLES, "{}switch {}rack {}tor {}nodeid {}mac {}macaddress eth{} mac{}"),
    ("addressa", "addressb"),
    ("u", "v"),
]
_TIMES = """
    time ts start starttime stime firstseen datefirstseen dateflowstart flowstart flowstarttime
    timeflowstart timestampstart starttimestamp startdate timestart tfirst first firstswitched
    bidirectionalfirstseen eventstart timestamp datetime frametimeepoch frametime frametimeutc
    frametimerelative timestampmin stampinserted timestamparrival timereceived receivetime timegenerated
    eventtime unix unixtime epoch epochtime wscoltime
    relstart absstart arrival arrivaltime t date end endtime etime
    te lastseen flowend
"""
_UNITS = {
    "s": "s sec secs seconds",
    "ms": "ms msec millis milliseconds",
    "us": "us usec micros microseconds",
    "ns": "ns nsec nanos nanoseconds",
    "min": "min minute minutes",
    "h": "h hour hours",
}
_TIME_UNITS: dict[str, float | None] = {
    name + word: SECONDS_IN.get(unit)
    for name in [*_TIMES.split(), ""]
    for unit, words in {"": "", **_UNITS, "zone": "utc gmt"}.items()
    for word in words.split() or [""]
    if name or len(word) > 3  # alone, only a whole word is a unit
} | dict.fromkeys(_TIMES.split())  # ts is not t in seconds, and timestamp_min is a minimum
_WEIGHTS = """
    weight flows flowcount numflows nflows fl deltaflowcount records count connections value
"""
# The columns of one entry are added up: they are the two directions.
_BYTES = """
    bytes totbytes totalbytes bytestotal bytecount numbytes octets doctets byt ibyt+obyt inbytes+outbytes
    origipbytes+respipbytes origbytes+respbytes octetdeltacount+reverseoctetdeltacount
    octettotalcount+reverseoctettotalcount sbytes+dbytes srcbytes+dstbytes sourcebytes+destinationbytes
    bytessent+bytesreceived bytesin+bytesout bytestoserver+bytestoclient flowbytestoserver+flowbytestoclient
    totlenfwdpkts+totlenbwdpkts totallengthoffwdpackets+totallengthofbwdpackets
    totallengthoffwdpacket+totallengthofbwdpacket bidirectionalbytes size framelen length
"""


@dataclass(frozen=True)
class Columns:
    """Positions in a row. A role that the file lacks has none."""

    # A second column stands in where the first is empty: exporters keep IPv4 and IPv6 apart.
    src: tuple[int, ...]
    dst: tuple[int, ...]
    # Two columns are a date and a time of day.
    time: tuple[int, ...] = ()
    weight: tuple[int, ...] = ()
    bytes: tuple[int, ...] = ()
    time_unit: float | None = None

    @property
    def used(self) -> tuple[int, ...]:
        return self.src + self.dst + self.time + self.weight + self.bytes


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def find_columns(header: Sequence[str], named: Mapping[str, str]) -> Columns | None:
    """None unless the header has both ends. `named` overrides what the header's names suggest."""
    places = {plain(name): place for place, name in reversed(list(enumerate(header)))}
    for place, name in enumerate(header):
        places.setdefault(plain(re.sub(r"\(.*\)|\[.*\]", "", name)), place)

    def present(names: Iterable[str]) -> tuple[int, ...]:
        return tuple(places[name] for name in names if name in places)

    ends = [pair for pair in _ENDS if pair[0] in places and pair[1] in places][:1]
    ends += [pair for pair in _IPV6_ENDS if len(present(pair)) == 2 and pair not in ends][:1]
    found = {
        "src": present(src for src, _ in ends or _ENDS)[: len(ends) or 1],
        "dst": present(dst for _, dst in ends or _ENDS)[: len(ends) or 1],
        "time": present(_TIME_UNITS)[:1],
        "weight": present(_WEIGHTS.split())[:1],
        "bytes": next(filter(None, (present(names.split("+")) for names in _BYTES.split())), ()),
    }
    if "date" in places and found["time"] != present(["date"]):
        found["time"] = present(["date"]) + found["time"]
    chosen = {role: _place(header, name) for role, name in named.items()}
    taken = {place for column in chosen.values() for place in column or ()}
    for role in found.keys() - chosen.keys() - {"bytes"}:
        found[role] = tuple(place for place in found[role] if place not in taken)
    found |= {role: column or () for role, column in chosen.items()}
    if not (found["src"] and found["dst"]):
        return None
    for role, column in chosen.items():
        if column is None:
            raise ValueError(f"there is no column {named[role]!r} for {role} among {listed(header)}")
    if found["src"] == found["dst"]:
        raise ValueError("src and dst are the same column")
    unit = _TIME_UNITS.get(plain(header[found["time"][-1]])) if found["time"] else None
    return Columns(**found, time_unit=unit)


def _place(header: Sequence[str], name: str) -> tuple[int, ...] | None:
    if not name:
        return ()
    for spell in (str.strip, plain):
        for place, cell in enumerate(header):
            if spell(cell) == spell(name) and not name.isdecimal():
                return (place,)
    return (int(name) - 1,) if name.isdecimal() and 1 <= int(name) <= len(header) else None


def listed(header: Sequence[str]) -> str:
    shown = ", ".join(repr(name.strip()[:30]) for name in header[:12])
    return shown + (", ..." if len(header) > 12 else "")
