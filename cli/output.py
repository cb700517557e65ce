"""Tables and JSON on standard output, progress on standard error."""

import json
import sys
from collections.abc import Iterable, Sequence


def printable(value: object) -> str:
    """Text that cannot drive the terminal, whatever a file or a peer put in it."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in str(value))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def print_json(document: object) -> None:
    print(json.dumps(document, indent=2, allow_nan=False))


def progress(text: str) -> None:
    print(printable(text), file=sys.stderr, flush=True)
