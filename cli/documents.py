"""Reads the small JSON and TOML files that people write by hand."""

import codecs
import json
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

MAX_BYTES = 64 << 20


def read_text(path: str) -> str:
    """UTF-8 or UTF-16, with or without a byte-order mark."""
    with Path(path).open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{path}: the file is over the limit of {MAX_BYTES >> 20} MB")
    try:
        text = data.decode(json.detect_encoding(data.removeprefix(codecs.BOM_UTF8))).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(f"{path}: line {line} is neither UTF-8 nor UTF-16: save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found = dict(pairs)
    if len(found) < len(pairs):  # the last would silently win
        raise ValueError(f"the key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} is there twice")
    return found


def read_json(path: str) -> Any:
    text = read_text(path)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: this is not valid JSON: {error}") from None


def read_toml(path: str) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: this is not valid TOML: {error}") from None
