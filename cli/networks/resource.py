"""What `lazyctrl network` and `lazyctrl port` share: list, show, create, set and delete."""

import argparse
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from urllib.parse import urlencode

from ...wire.http.client import fetch
from ..operate.status import add_api_arguments, post
from ..output import print_json, print_table, printable

Flags = Mapping[str, dict[str, Any]]  # for each key of an entry: how argparse reads its flag

SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}


class _Extend(argparse.Action):
    def __call__(self, _: object, args: argparse.Namespace, text: Any, __: object = None) -> None:
        words = [word.strip() for word in text.split(",") if word.strip()]
        setattr(args, self.dest, (getattr(args, self.dest) or []) + words)


def several(metavar: str, meaning: str) -> dict[str, Any]:
    """A flag that takes a list with commas, or comes several times. An empty text gives an empty list."""
    return {"action": _Extend, "metavar": f"{metavar}[,...]", "help": meaning}


class Resource(NamedTuple):
    kind: str
    flags: Flags
    required: str  # the key that `create` needs
    columns: tuple[str, ...]

    def add_actions(self, parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
        actions, parsers = parser.add_subparsers(metavar="ACTION", required=True), {}
        summaries: dict[str, tuple[Callable[[argparse.Namespace], None], str]] = {
            "list": (self._list, f"list the {self.kind}s"),
            "show": (self._show, "show one"),
            "create": (self._put, "declare a new one"),
            "set": (self._put, "change some of its keys"),
            "delete": (self._delete, "delete one that is not in use"),
        }
        for verb, (action, summary) in summaries.items():
            own = parsers[verb] = actions.add_parser(verb, help=summary, description=summary)
            own.set_defaults(action=action, verb=verb)
            if verb != "list":
                own.add_argument("name", metavar="NAME")
            for key, how in self.flags.items() if verb in ("create", "set") else ():
                own.add_argument(f"--{key}", required=(verb, key) == ("create", self.required), **how)
            if verb in ("set", "delete"):
                own.add_argument("--force", action="store_true", help="even if that cuts off a port in use")
            add_api_arguments(own)
        parsers["set"].add_argument("--reset", **several("KEY", "give these keys their defaults again"))
        return parsers

    def get(self, args: argparse.Namespace, **query: str | None) -> Any:
        asked = urlencode({key: value for key, value in query.items() if value is not None})
        return fetch(args.api, f"/{self.kind}s?{asked}", timeout=90)

    def _list(self, args: argparse.Namespace) -> None:
        answer = self.get(args, network=getattr(args, "network", None))
        if args.json:
            print_json(answer)
        else:
            print_table(
                self.columns, ([_cell(one[key]) for key in self.columns] for one in answer[f"{self.kind}s"])
            )

    def _show(self, args: argparse.Namespace) -> None:
        self._print(args, self.get(args, name=args.name)[f"{self.kind}s"][0])

    def _put(self, args: argparse.Namespace) -> None:
        given = {key: value for key in self.flags if (value := getattr(args, key)) is not None}
        if args.verb == "set":
            for key in set(args.reset or ()).difference(self.flags):
                raise ValueError(f"there is no key {key!r} to reset; there are {', '.join(self.flags)}")
            given = dict.fromkeys(args.reset or ()) | given | {"force": args.force}
        self._print(args, post(args, f"/{self.kind}s/{args.verb}", name=args.name, **given))

    def _delete(self, args: argparse.Namespace) -> None:
        answer = post(args, f"/{self.kind}s/delete", name=args.name, force=args.force)
        if args.json:
            print_json(answer)
        else:
            print(printable(f"deleted {self.kind} {answer['deleted']}"))

    def _print(self, args: argparse.Namespace, record: dict[str, Any]) -> None:
        if args.json:
            print_json(record)
        else:
            rows = ((key, _cell(value)) for key, value in record.items() if key != "name" and _cell(value))
            print_table((self.kind, record["name"]), rows)


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return " ".join(value) if isinstance(value, list) else str(value or "")
