"""Finds the objects in JSON text: one a line, in an array, or in an array inside an object of any size."""

import json
import re
from collections.abc import Iterator
from typing import Any

from ..trace import Notes
from .source import Source

_LARGEST_RECORD = 1 << 20
_NEARBY = 4096
_BETWEEN = re.compile(r"[\s,\[\]\x1e]*")
_NEXT_RECORD = re.compile(r"\n\s*\{")
_ARRAY = re.compile(r'"\s*:\s*\[\s*(?=[{"])')
_STRING = r'"(?:[^"\\\n]|\\.)*+"'
# What is left of an object around an array, up to the next element of any array.
_WRAPPING = re.compile(rf'(?:{_STRING}\s*:\s*\{{?|[^"{{]|{_STRING}(?=\s*[,}}]))*+')
_TUPLE = re.compile(r'"\d{10,13},[^"]*"')
_LAST_COMMA = re.compile(r",(?=\s*[}\]])")
_FAILED = object()
_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)


def parse(text: str) -> object:
    """Numbers stay text. What is not JSON gives None."""
    try:
        return _DECODER.decode(text)
    except (ValueError, RecursionError):
        return None


def objects(source: Source, notes: Notes) -> Iterator[tuple[int, str, Any]]:
    """Each object, or string in an array, with its line number and first characters.

    Reading goes on after a broken one. One that is too large to hold, or cut short, is read element by
    element from its first array on.
    """
    pieces = source.texts(notes)
    text, at, number, ended = "", 0, 1, False
    is_inside = has_failed = False
    while True:
        while not ended and len(text) - at < _LARGEST_RECORD:
            piece = next(pieces, None)
            text, at, ended = text[at:] + (piece or ""), 0, piece is None
        start = _skip(_BETWEEN, text, at)
        if is_inside and not text.startswith("{", start) and not _TUPLE.match(text, start):
            start = _wrapping_end(text, start)
        number += text.count("\n", at, start)
        if start == len(text) and ended:
            return
        if start > at and not ended and len(text) - start < _LARGEST_RECORD:
            at = start
            continue
        value, at = _decode(text, start, has_failed)
        has_failed = value is _FAILED
        if has_failed and (array := _array_to_enter(text, start, at, ended)):
            if ended and not text[at:].strip():
                notes.warn("the JSON is cut short, and was read up to the cut", of_each_file=True)
            at, is_inside = array, True
        elif isinstance(value, dict) or (is_inside and isinstance(value, str)):
            yield number, text[start : min(at, start + 100)], value
        else:
            if has_failed:
                following = _NEXT_RECORD.search(text, start)
                at = following.start() if following else len(text)
            example = text[start : min(at, start + 100)].strip()
            mended, commas = _LAST_COMMA.subn("", text[start:at]) if has_failed else ("", 0)
            if commas and isinstance(value := parse(mended.rstrip(", \n")), dict):
                yield number, example, value
            else:
                notes.skip("not a JSON object", f"line {number}", example)
        number += text.count("\n", start, at)


def _skip(pattern: re.Pattern[str], text: str, at: int) -> int:
    return gap.end() if (gap := pattern.match(text, at)) else at


def _wrapping_end(text: str, start: int) -> int:
    """Stops short of the end of what has been read, where a string may be cut in two."""
    gap = _WRAPPING.match(text, start, start + _LARGEST_RECORD // 2)
    end = gap.end() if gap else start
    first = _TUPLE.search(text, start, end + 200)
    return min(first.start(), end) if first else end


def _decode(text: str, start: int, is_wary: bool) -> tuple[object, int]:
    """The value and its end, or where it breaks. An error costs time for all the text before it."""
    if is_wary:
        try:
            _DECODER.raw_decode(text[start : start + _NEARBY])
        except json.JSONDecodeError as error:
            if error.pos < _NEARBY // 2 and not error.msg.startswith("Unterminated"):
                return _FAILED, start + error.pos
        except RecursionError:
            return _FAILED, start
    try:
        return _DECODER.raw_decode(text, start)
    except json.JSONDecodeError as error:
        return _FAILED, len(text) if error.msg.startswith("Unterminated") else error.pos
    except RecursionError:
        return _FAILED, start


def _array_to_enter(text: str, start: int, broken: int, ended: bool) -> int | None:
    """One broken line among good ones is not worth entering."""
    is_whole_file = ended and not _NEXT_RECORD.search(text, start) and not text[:start].strip()
    if broken - start > _NEARBY or is_whole_file or "\n" in text[start:broken].rstrip():
        array = _ARRAY.search(text, start, broken)
        return array.end() if array else None
    return None
