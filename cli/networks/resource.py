"""What the commands for each kind of entry share: list, show, create, set and delete."""

import argparse
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple
from urllib.parse import urlencode

from ...central.networks.catalog import spoken
from ..operate.asking import add_api_arguments, ask, post
from ..output import print_json, print_table, printable

Flags = Mapping[str, dict[str, Any]]  # for each key of an entry: how argparse reads its flag

SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}


class _Extend(argparse.Action):
    def __call__(self, _: object, args: argparse.Namespace, text: Any, __: object = None) -> None:
        words = [word.strip() for word in text.split(",") if word.strip()]
        try:
            setattr(args, self.dest, (getattr(args, self.dest) or []) + list(map(self.const, words)))
        except ValueError as error:
            raise argparse.ArgumentError(self, str(error)) from None


def several(metavar: str, meaning: str, read: Callable[[str], object] = str) -> dict[str, Any]:
    """A flag that takes a list with commas, or comes several times. An empty text gives an empty list."""
    return {"action": _Extend, "const": read, "metavar": f"{metavar}[,...]", "help": meaning}


class Resource(NamedTuple):
    kind: str
    flags: Flags
    required: str  # the key that `create` needs, if any
    columns: tuple[str, ...]
    spell: Callable[[dict[str, Any]], str] = str  # a table in a list, as its flag takes it

    @property
    def _words(self) -> str:
        return spoken(self.kind)

    @property
    def _path(self) -> str:
        return f"/{self.kind.replace('_', '-')}s"

    def add_actions(self, parser: argparse.ArgumentParser) -> dict[str, argparse.ArgumentParser]:
        actions, parsers = parser.add_subparsers(metavar="ACTION", required=True), {}
        summaries: dict[str, tuple[Callable[[argparse.Namespace], None], str]] = {
            "list": (self._list, f"list the {self._words}s"),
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
                own.add_argument(
                    f"--{key.replace('_', '-')}", required=(verb, key) == ("create", self.required), **how
                )
            if verb in ("set", "delete"):
                own.add_argument("--force", action="store_true", help="even if that cuts off a port in use")
            add_api_arguments(own)
        parsers["set"].add_argument("--reset", **several("KEY", "give these keys their defaults again"))
        return parsers

    def get(self, args: argparse.Namespace, **query: str | None) -> Any:
        asked = urlencode({key: value for key, value in query.items() if value is not None})
        return ask(args, f"{self._path}?{asked}", timeout=90)

    def _list(self, args: argparse.Namespace) -> None:
        answer = self.get(args, network=getattr(args, "network", None))
        if args.json:
            print_json(answer)
        else:
            print_table(
                self.columns,
                ([self._cell(one[key]) for key in self.columns] for one in answer[f"{self.kind}s"]),
            )

    def _show(self, args: argparse.Namespace) -> None:
        self._print(args, self.get(args, name=args.name)[f"{self.kind}s"][0])

    def _put(self, args: argparse.Namespace) -> None:
        given = {key: value for key in self.flags if (value := getattr(args, key)) is not None}
        if args.verb == "set":
            for key in (reset := {key.replace("-", "_") for key in args.reset or ()}).difference(self.flags):
                raise ValueError(f"there is no key {key!r} to reset; there are {', '.join(self.flags)}")
            given = dict.fromkeys(reset) | given | {"force": args.force}
        self._print(args, post(args, f"{self._path}/{args.verb}", name=args.name, **given))

    def _delete(self, args: argparse.Namespace) -> None:
        answer = post(args, f"{self._path}/delete", name=args.name, force=args.force)
        if args.json:
            print_json(answer)
        else:
            print(printable(f"deleted {self._words} {answer['deleted']}"))

    def _print(self, args: argparse.Namespace, record: dict[str, Any]) -> None:
        if args.json:
            print_json(record)
        else:
            rows = (
                (key, self._cell(value))
                for key, value in record.items()
                if key != "name" and self._cell(value)
            )
            print_table((self._words, record["name"]), rows)

    def _cell(self, value: object) -> str:
        if isinstance(value, bool):
            return str(value).lower()
        if isinstance(value, list) and value and isinstance(value[0], dict):
            return ", ".join(map(self.spell, value))
        return " ".join(value) if isinstance(value, list) else str(value or "")
