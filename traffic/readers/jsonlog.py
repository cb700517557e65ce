"""Reads flow records from JSON, at whatever depth of objects, arrays and strings a log has put them."""

import re
from collections.abc import Iterator, Mapping

from ..exporters import azure, hubble, sflowtool
from ..text.columns import listed, plain
from ..text.objects import objects, parse
from ..text.source import Source, UnknownKind
from ..trace import Notes
from .cells import ABOUT_EXPORTER, Cells
from .guess import aws_default, is_address
from .records import Keys, Record, Row, record_cells

_DEEPEST = 8
_SIGNS = {
    "zeek-json": r'"(id[._])?orig_h"',
    "azure": r'"flowTuples"|"NetworkSecurityGroupFlowEvent"|"FlowLogFlowEvent"',
    "hubble": r'"IP"\s*:\s*\{\s*"(source|destination)"|"lost_events"|"trace_observation_point"',
    "sflowtool": r'"datagramSourceIP"',
}
_FLOW_EVENTS = ("flow", "netflow", "purge", "log")
_CONTAINERS = frozenset({dict, list})
_CLOCKS = ("time", "timestamp", "ts")
_NOT_A_FLOW = "record that is not a flow"


def json_format(lines: list[str]) -> str:
    head = "\n".join(lines)
    return next((format for format, sign in _SIGNS.items() if re.search(sign, head)), "json")


def json_cells(source: Source, format: str, named: Mapping[str, str], notes: Notes) -> Iterator[Cells]:
    return record_cells(_Log(format, named, notes).rows(source), notes)


def check_keys(source: Source, format: str, named: Mapping[str, str]) -> None:
    """Raises ValueError, with advice that fits the records, unless there is a flow among them."""
    log = _Log(format, named, notes := Notes())
    if next(log.rows(source), None) or _NOT_A_FLOW not in notes.skipped:
        return
    if len(log.stranger) < 2:
        raise UnknownKind(f"no record holds a flow, as on {notes.skipped[_NOT_A_FLOW].where}")
    ends = [key for key, value in log.stranger.items() if is_address(value)]
    wanted = " and ".join(repr(named.get(end, end)) for end in ("src", "dst"))
    src, dst, *_ = ends if len(ends) > 1 else ("KEY", "KEY")
    raise (ValueError if len(ends) > 1 else UnknownKind)(
        f"found no keys {wanted} among {listed(list(dict.fromkeys([*ends, *log.stranger])))}:"
        f" name them, as in --columns src={src},dst={dst}"
    )


class _Log:
    def __init__(self, format: str, named: Mapping[str, str], notes: Notes) -> None:
        self._format, self._keys, self._notes = format, Keys(named), notes
        # The texts of the record most like a flow among those that were not taken for one.
        self.stranger: dict[str, str] = {}
        self._likeness = (0, 0)

    def rows(self, source: Source) -> Iterator[Row]:
        for number, text, value in objects(source, self._notes):
            for found in self._within(number, text, value, {}, 0):
                if isinstance(found, str):
                    self._notes.skip(found, f"line {number}", text)
                else:
                    yield found

    def _within(self, number: int, text: str, value: object, clock: Record, depth: int) -> list[Row | str]:
        """Rows, and the reasons why other records give none. `clock` has the time of the object around."""
        if isinstance(value, str):
            return self._in_text(number, value, clock, depth)
        if not isinstance(value, dict) or depth > _DEEPEST:
            return [_NOT_A_FLOW]
        if self._format == "sflowtool" and "samples" in value:
            samples = sflowtool.json_samples(value, self._notes)
            return [
                one if isinstance(one, str) else self._keys.row(number, text, *one) or _NOT_A_FLOW
                for one in samples
            ]
        if type(kind := value.get("event_type")) is str and kind not in _FLOW_EVENTS:
            return ["event that is not a flow"]
        record = value if _CONTAINERS.isdisjoint(map(type, value.values())) else _flatten(value, "", {})
        event = hubble.json_event(record) if self._format == "hubble" else None
        row = None if isinstance(event, str) else self._keys.row(number, text, record, event)
        if row and clock and not row.columns.time:
            row = self._keys.row(number, text, record | clock, row.event)
        # An object around the flows may say "from" and "to" of something else.
        if row and (record is value or not _has_objects(record) or is_address(row.cells[0])):
            return [row]
        clock = {key: record[key] for key in record if plain(key) in _CLOCKS} or clock
        inner = [
            one for child in _children(record) for one in self._within(number, text, child, clock, depth + 1)
        ]
        if self._format == "azure":  # which lists the rules that no flow has matched, too
            return [one for one in inner if not isinstance(one, str)] or [ABOUT_EXPORTER]
        if any(one != _NOT_A_FLOW for one in inner):
            return inner
        if row:
            return [row]
        self._remember(record)
        return [event if isinstance(event, str) else _NOT_A_FLOW]

    def _in_text(self, number: int, text: str, clock: Record, depth: int) -> list[Row | str]:
        """Log services keep each record as a string."""
        if text.lstrip().startswith("{"):
            return self._within(number, text[:100], parse(text) or {}, clock, depth + 1)
        if found := azure.flow_tuple(text):
            return [self._keys.row(number, text, *found) or _NOT_A_FLOW]
        if "eni-" in text and (places := aws_default(words := text.split())):
            return [
                self._keys.row(number, text, {role: words[at] for role, at in places.items()}) or _NOT_A_FLOW
            ]
        return []

    def _remember(self, record: Record) -> None:
        if self._notes.progress or self._likeness[0] >= 2:
            return
        texts = {key: value for key, value in record.items() if isinstance(value, str)}
        if (likeness := (sum(map(is_address, texts.values())), len(texts))) > self._likeness:
            self.stranger, self._likeness = texts, likeness


def _has_objects(record: Record) -> bool:
    return any(type(value) is list and value and type(value[0]) is dict for value in record.values())


def _children(record: Record) -> Iterator[object]:
    for value in record.values():
        if isinstance(value, list):
            yield from (child for child in value if isinstance(child, dict | str))
        elif isinstance(value, str):
            yield value


def _flatten(record: Record, prefix: str, flat: Record) -> Record:
    for key, value in record.items():
        kind = type(value)
        if kind is dict and prefix.count(".") < _DEEPEST:
            _flatten(value, f"{prefix}{key}.", flat)
        elif kind is list and len(value) == 1 and type(value[0]) is str:
            flat[prefix + key] = value[0]  # as tshark and Elasticsearch write every field
        else:
            flat[prefix + key] = value
    return flat
