"""`lazyctrl apply`."""

import argparse
import json
from collections import Counter
from typing import Any

import msgspec

from ..documents import read_json, read_toml
from ..operate.asking import add_api_arguments, post
from ..output import print_json, printable

_SIGNS = {"create": "+", "change": "~", "delete": "-"}
_MOST_LINES = 200  # unless with --check


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="TOML with entries such as [[network]], or the same in a .json file")
    add("--check", action="store_true", help="show what would change, and change nothing")
    add("--prune", action="store_true", help="delete all that the file lacks")
    add("--force", action="store_true", help="even if that cuts off a port that is in use")
    add_api_arguments(parser)


def read_declarations(path: str) -> Any:
    return msgspec.to_builtins((read_json if path.lower().endswith(".json") else read_toml)(path))


def run(args: argparse.Namespace) -> int:
    document = read_declarations(args.file)
    options = {key: getattr(args, key) for key in ("check", "prune", "force")}
    try:
        answer = post(args, "/apply", declarations=document, **options)
    except ValueError as error:
        raise ValueError(f"{args.file}: {printable(error)}") from None
    if args.json:
        print_json(answer)
        return 0
    changes = answer["changes"]
    for change in changes if args.check or len(changes) <= _MOST_LINES else ():
        print(printable(_line(change)))
    counts = Counter(change["action"] for change in changes)
    words = (
        f"{counts[one]:,} to {one}" if args.check else f"{counts[one]:,} {one}d"
        for one in _SIGNS
        if counts[one]
    )
    print(", ".join(words) or "nothing to change")
    return 0


def _line(change: dict[str, Any]) -> str:
    values = (
        f"{key} = {'its default' if value is None else json.dumps(value, ensure_ascii=False)}"
        for key, value in change["values"].items()
    )
    return f"{_SIGNS[change['action']]} {change['kind']} {change['name']}  {', '.join(values)}".rstrip()
