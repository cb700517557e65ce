"""A problem as a JSON document."""

import difflib
import functools
import json
from typing import Any

from .problem import Controller, Problem, Switch

MAX_BYTES = 64 << 20
MAX_CONTROLLERS = 1000
MAX_PAIRS = 10_000_000  # switches times controllers

_SHAPE = '{"controllers": [{"name": ...}], "switches": [{"name": ..., "load": ..., "controller": ...}]}'


def parse(data: bytes) -> Problem:
    """Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Raises only ValueError."""
    document = _decode(data)
    if not isinstance(document, dict):
        raise ValueError(f"expected an object like {_SHAPE}")
    controllers, switches = _entries(document, "controllers"), _entries(document, "switches")
    if len(controllers) > MAX_CONTROLLERS:
        raise ValueError(f"{len(controllers):,} controllers are over the limit of {MAX_CONTROLLERS:,}")
    if len(controllers) * len(switches) > MAX_PAIRS:
        raise ValueError(f"switches times controllers is over the limit of {MAX_PAIRS:,}")
    return Problem(
        tuple(_controller(entry, f"controllers[{number}]") for number, entry in enumerate(controllers)),
        tuple(_switch(entry, f"switches[{number}]") for number, entry in enumerate(switches)),
    )


def _decode(data: bytes) -> Any:
    if len(data) > MAX_BYTES:
        raise ValueError(f"the file is over the limit of {MAX_BYTES >> 20} MB")
    try:
        text = data.decode(json.detect_encoding(data)).strip("\ufeff\x1a")
        if not text.strip():
            raise ValueError(f"the file is empty: expected {_SHAPE}")
        return json.loads(text, object_pairs_hook=_object, parse_int=_integer)
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start} is not {error.encoding} text: save the file as UTF-8") from None
    except json.JSONDecodeError as error:
        raise ValueError(f"not JSON: {error.msg} (line {error.lineno}, column {error.colno})") from None
    except RecursionError:
        raise ValueError("the JSON is nested too deeply") from None


def _integer(digits: str) -> float:
    return int(digits) if len(digits) < 100 else float(digits)  # a longer int may not convert to a float


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):
        repeated = next(key for key, _ in pairs if found.pop(key, pairs) is pairs)
        raise ValueError(f"the key {repeated!r} appears twice in one object")
    return found


def _entries(document: dict[str, Any], key: str) -> list[Any]:
    entries = document.get(key)
    if not isinstance(entries, list):
        raise ValueError(f'"{key}" must be a list, as in {_SHAPE}')
    return entries


def _controller(entry: Any, where: str) -> Controller:
    name = _check(entry, Controller.__struct_fields__, where)
    where, capacity = f"controller {name!r}", entry.get("capacity")
    return Controller(
        name,
        None if capacity is None else _number(capacity, where, "capacity"),
        _names(entry.get("neighbors"), where, "neighbors"),
    )


def _switch(entry: Any, where: str) -> Switch:
    name = _check(entry, Switch.__struct_fields__, where)
    where, controller, rtt = f"switch {name!r}", entry.get("controller"), entry.get("rtt")
    if not isinstance(rtt, dict | None):
        raise ValueError(f"{where}: rtt must be an object of milliseconds by controller")
    return Switch(
        name,
        _number(entry.get("load"), where, "load"),
        None if controller is None else _name(controller, where, "controller"),
        _names(entry.get("candidates"), where, "candidates"),
        {key: _number(value, where, "rtt") for key, value in (rtt or {}).items()},
    )


def _check(entry: Any, keys: tuple[str, ...], where: str) -> str:
    """Returns the entry's name. Other tools' keys are ignored, but a misspelt one would be a silent loss."""
    if not isinstance(entry, dict):
        raise ValueError(f'{where} must be an object with a "name", not {_show(entry)}')
    for key in entry:
        if key not in keys and (meant := _resembles(key[:40], keys)) and meant not in entry:
            raise ValueError(f"{where}: unknown key {key!r}; did you mean {meant!r}?")
    return _name(entry.get("name"), where, "name")


@functools.lru_cache(256)
def _resembles(key: str, keys: tuple[str, ...]) -> str | None:
    return next(iter(difflib.get_close_matches(key.strip().lower(), keys, cutoff=0.75)), None)


def _name(value: Any, where: str, key: str) -> str:
    if type(value) is int or (isinstance(value, str) and value):
        return str(value)
    raise ValueError(f"{where}: {key} must be text or a whole number, but is {_show(value)}")


def _names(value: Any, where: str, key: str) -> tuple[str, ...] | None:
    if value is None:
        return None
    if not isinstance(value, list):
        raise ValueError(f"{where}: {key} must be a list of names, but is {_show(value)}")
    return tuple([name if type(name) is str else _name(name, where, f"each of {key}") for name in value])


def _number(value: Any, where: str, key: str) -> float:
    if type(value) not in (int, float):
        raise ValueError(f"{where}: {key} must be a number, but is {_show(value)}")
    return float(value)


def _show(value: Any) -> str:
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "an object"
    return "missing" if value is None else json.dumps(value)[:40]
