"""What the two daemons' commands share: flags from a TOML file, logging, and the choice of security."""

import argparse
import difflib
import logging
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn

from ...wire.addresses import NAME_PATTERN
from ...wire.layout import STATE_ROOT
from ..documents import read_toml


class _FileParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{self.prog}: {message}")


def name(text: str) -> str:
    if not re.match(NAME_PATTERN, text) or not text.isprintable():
        raise argparse.ArgumentTypeError(f"{text!r} is not 1 to 128 printable characters")
    return text


def add_daemon_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", metavar="FILE", help="a TOML file of these flags; the command line wins over it")
    add("--state-dir", type=Path, metavar="DIR", help=f"default: a folder under {STATE_ROOT}")
    add("--pki", type=Path, metavar="DIR", help="this daemon's certificate folder, from `lazyctrl pki issue`")
    add("--insecure", action="store_true", help="run all links in plain text, trusting the underlay")
    add("--log-level", choices=("debug", "info", "warning", "error"), default="info")


def resolve(
    args: argparse.Namespace, add_arguments: Callable[[argparse.ArgumentParser], None], *required: str
) -> argparse.Namespace:
    """Adds the flags of the TOML file, checks for those that are required, and sets up logging."""
    if args.config:
        parser = strict_parser(args.config, add_arguments)
        from_file = read_config(args.config, parser)
        from_file.words = args.words
        args = parser.parse_args(args.words, from_file)
    require(args, *required)
    logging.basicConfig(level=args.log_level.upper(), format="%(asctime)s %(levelname)s %(message)s")
    return args


def strict_parser(
    source: str, add_arguments: Callable[[argparse.ArgumentParser], None]
) -> argparse.ArgumentParser:
    """It raises ValueError, where another would end the process."""
    parser = _FileParser(source, add_help=False, allow_abbrev=False)
    add_arguments(parser)
    return parser


def read_config(path: str, parser: argparse.ArgumentParser) -> argparse.Namespace:
    return parser.parse_args(list(_words(path, vars(parser.parse_args([])))))


def require(args: argparse.Namespace, *required: str) -> None:
    if missing := [f"--{key.replace('_', '-')}" for key in required if getattr(args, key) is None]:
        raise ValueError(f"{' and '.join(missing)} must be given, as a flag or in the file of --config")
    if args.insecure == (args.pki is not None):
        raise ValueError("give either --pki DIR, which `lazyctrl pki` makes, or --insecure for plain links")


def pki_folder(args: argparse.Namespace) -> Path | None:
    """The authorities' own folder will do, if it holds this daemon's."""
    given: Path | None = args.pki
    return given and (given / args.name if (given / args.name).is_dir() else given).absolute()


def state_dir(args: argparse.Namespace, role: str) -> Path:
    given: Path | None = args.state_dir
    return given or STATE_ROOT / f"{role}-{args.name.replace('/', '%2F')}"


def _words(path: str, defaults: dict[str, object]) -> Iterator[str]:
    for key, value in read_toml(path).items():
        attribute = key.lower().replace("-", "_")
        flag = f"--{attribute.replace('_', '-')}"
        if attribute not in defaults or attribute == "config":
            close = difflib.get_close_matches(attribute, list(defaults), 1)
            raise ValueError(
                f"{path}: there is no setting {key!r}" + (f"; is it {close[0]!r}?" if close else "")
            )
        if isinstance(defaults[attribute], bool) != isinstance(value, bool) or isinstance(value, dict):
            wanted = (
                "true or false" if isinstance(defaults[attribute], bool) else "a number, a string or a list"
            )
            raise ValueError(f"{path}: {key} must be {wanted}")
        if value is True:
            yield flag
        elif value is not False:
            yield f"{flag}={','.join(map(str, value)) if isinstance(value, list) else value}"
