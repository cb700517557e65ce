"""Tells from a header which columns hold a flow's ends, time, weight and bytes."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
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
    *_spellings(_WORDS, "{}ipaddrport {}addrport {}ipport {}ips {}endpointip"),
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
    datelastseen dateflowend dateflowreceived lasttime flowstarttimet unixsecondsutc localtime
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
    totallengthoffwdpacket+totallengthofbwdpacket bidirectionalbytes inbyte+outbyte
    bytessrctodest+bytesdesttosrc outboundbytesd+inboundbytesd trafficbytes sampledpacketsize
    size framelen length
"""
_KEY_PATH = re.compile(r"[^\W\d][\w@-]*(\.[\w@-]+)+")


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
    time_name: str = ""
    # NetFlow's: the exporter's uptime at `time` and at the flow's start, and perhaps `time`'s nanoseconds.
    uptimes: tuple[int, ...] = ()
    # Argus's, which is "man" in a row about Argus itself.
    protocol: tuple[int, ...] = ()

    @property
    def used(self) -> tuple[int, ...]:
        return self.src + self.dst + self.time + self.weight + self.bytes + self.uptimes + self.protocol


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", name.casefold())


def find_columns(header: Sequence[str], named: Mapping[str, str]) -> Columns | None:
    """None unless the header has both ends. `named` overrides what the header's names suggest.

    Names such as `jsonPayload.connection.src_ip` are paths, and the flow may be at any depth of them.
    """
    levels = [_places(header, "")]
    paths = filter(_KEY_PATH.fullmatch, (name.strip() for name in header))
    wrappers = dict.fromkeys(path[: dot.end()] for path in paths for dot in re.finditer(r"\.", path))
    if wrappers and not _ends(levels[0]):
        for wrapper in sorted(wrappers, key=lambda prefix: prefix.count("."))[:200]:
            if _ends(_places(header, wrapper)):
                around = sorted(filter(wrapper.startswith, wrappers), key=len, reverse=True)
                levels = [_places(header, prefix) for prefix in around] + levels
                break
    found = _suggested(levels)
    chosen = {role: place_of(header, name) for role, name in named.items()}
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
    last = found["time"][-1:]
    name = next((name for places in levels for name, place in places.items() if (place,) == last), "")
    columns = Columns(
        found["src"],
        found["dst"],
        found["time"],
        found["weight"],
        found["bytes"],
        _TIME_UNITS.get(name),
        name,
    )
    return _with_quirks(columns, levels[0], "time" in named)


def _places(header: Sequence[str], prefix: str) -> dict[str, int]:
    """By plain name, the columns whose names go on from `prefix`."""
    names = [(name.strip(), place) for place, name in enumerate(header)]
    names = [(name.removeprefix(prefix), place) for name, place in names if name.startswith(prefix)]
    places: dict[str, int] = {}
    for name, place in names:
        places.setdefault(plain(name), place)
    for name, place in names:
        places.setdefault(plain(re.sub(r"\(.*\)|\[.*\]", "", name)), place)
    return places


def _ends(places: Mapping[str, int]) -> list[tuple[str, str]]:
    ends = [pair for pair in _ENDS if pair[0] in places and pair[1] in places][:1]
    return ends + [pair for pair in _IPV6_ENDS if places.keys() >= set(pair) and pair not in ends][:1]


def _present(places: Mapping[str, int], names: Iterable[str]) -> tuple[int, ...]:
    return tuple(places[name] for name in names if name in places)


def _suggested(levels: list[dict[str, int]]) -> dict[str, tuple[int, ...]]:
    """The first level has the ends. Those around it may give a time and bytes, but not a weight."""
    places, ends = levels[0], _ends(levels[0])
    sizes = (_present(level, names.split("+")) for level in levels for names in _BYTES.split())
    found = {
        "src": _present(places, (src for src, _ in ends or _ENDS))[: len(ends) or 1],
        "dst": _present(places, (dst for _, dst in ends or _ENDS))[: len(ends) or 1],
        "time": next(filter(None, (_present(level, _TIME_UNITS)[:1] for level in levels)), ()),
        "weight": _present(places, _WEIGHTS.split())[:1],
        "bytes": next(filter(None, sizes), ()),
    }
    if "date" in places and found["time"] != (places["date"],):
        found["time"] = (places["date"], *found["time"])
    return found


def _with_quirks(columns: Columns, places: Mapping[str, int], is_time_named: bool) -> Columns:
    if "srcaddr" in places and not places.keys().isdisjoint({"sport", "dir", "starttime"}):
        columns = replace(columns, protocol=_present(places, ["proto"]))
    if columns.time_name == "first" and not places.keys().isdisjoint({"unixsecs", "sysuptime", "doctets"}):
        # flow-tools copies NetFlow's fields, where this is in milliseconds since the exporter started.
        if "unixsecs" not in places or is_time_named:
            return replace(columns, time_unit=1e-3)
        uptimes = _present(places, ["sysuptime", "first", "unixnsecs"]) if "sysuptime" in places else ()
        return replace(columns, time=(places["unixsecs"],), time_name="unixsecs", uptimes=uptimes)
    return columns


def place_of(header: Sequence[str], name: str) -> tuple[int, ...] | None:
    """The column that the user means by a name, the end of a path, or a number. An empty name means none."""
    if not name:
        return ()
    if name.isdecimal():
        return (int(name) - 1,) if 1 <= int(name) <= len(header) else None
    for spell in (str.strip, plain):
        for place, cell in enumerate(header):
            if spell(cell) == spell(name):
                return (place,)
    return next(((place,) for place, cell in enumerate(header) if cell.endswith(f".{name}")), None)


def listed(header: Sequence[str]) -> str:
    shown = ", ".join(repr(name.strip()[:30]) for name in header[:12])
    return shown + (", ..." if len(header) > 12 else "")
