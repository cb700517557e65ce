"""How a command finds the central that it asks: at an address, or in a lab."""

import argparse
from typing import Any

from ...wire.http.client import DEFAULT_URL, Unanswered, fetch


def add_api_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group().add_argument
    add("--api", metavar="URL", help=f"or unix:STATE_DIR (default: {DEFAULT_URL})")
    add("--lab", metavar="NAME", help="ask the central of a lab that is up, or of vagrant:FOLDER")
    parser.add_argument("--json", action="store_true")


def ask(
    args: argparse.Namespace, route: str, body: dict[str, Any] | None = None, timeout: float = 10.0
) -> Any:
    """The lab's code is loaded only where it is needed, which spares the usual call a tenth of a second."""
    if args.lab is not None:
        from ...lab.lookup import attach

        try:
            return fetch(attach(args.lab).api(), route, body, timeout)
        except Unanswered as error:
            remedy = "`lazyctrl lab start NODE` starts or wakes one"
            raise OSError(f"no controller of the lab {args.lab} answers: {remedy} ({error})") from None
    try:
        return fetch(DEFAULT_URL if args.api is None else args.api, route, body, timeout)
    except Unanswered as error:
        from ...lab.lookup import advice

        if args.api is None and (hint := advice()):
            raise OSError(f"{error}; {hint}") from None
        raise


def post(args: argparse.Namespace, route: str, **body: object) -> Any:
    return ask(args, route, body, timeout=90)
