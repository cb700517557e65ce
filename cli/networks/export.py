"""`lazyctrl export`."""

import argparse
import json
import sys

from ..operate.asking import add_api_arguments, ask
from ..output import print_json

_json = json.JSONEncoder(ensure_ascii=False).encode


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_api_arguments(parser)


def run(args: argparse.Namespace) -> int:
    document = ask(args, "/export", timeout=90)
    if args.json:
        print_json(document)
        return 0
    tables = (
        f"[[{kind}]]\n" + "".join(f"{key} = {_spelled(value)}\n" for key, value in entry.items())
        for kind, entries in document.items()
        for entry in entries
    )
    sys.stdout.buffer.write("\n".join(tables).encode())
    return 0


def _spelled(value: object) -> str:
    """Printable texts, whole numbers, booleans and lists of texts are spelled alike in JSON and TOML."""
    if not (isinstance(value, list) and value and isinstance(value[0], dict)):
        return _json(value)
    tables = (", ".join(f"{key} = {_json(one)}" for key, one in table.items()) for table in value)
    return "[\n" + "".join(f"    {{{table}}},\n" for table in tables) + "]"
