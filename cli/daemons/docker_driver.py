"""`lazyctrl docker-driver`."""

import argparse
import functools
import logging
from pathlib import Path

from ...plugins.attachment import Agent
from ...plugins.docker import SOCKET, Driver
from ...wire.layout import STATE_ROOT
from ...wire.service import claim, run_until_stopped
from ..networks.attach import add_agent_argument

_STATE_DIR = STATE_ROOT / "docker"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--state-dir", type=Path, default=_STATE_DIR, metavar="DIR", help=f"default: {_STATE_DIR}")
    add("--socket", type=Path, default=SOCKET, metavar="PATH", help=f"where Docker looks (default: {SOCKET})")
    add_agent_argument(parser, "--agent")


def run(args: argparse.Namespace) -> int:
    logging.basicConfig(level="INFO", format="%(asctime)s %(levelname)s %(message)s")
    claim(args.state_dir)
    run_until_stopped(functools.partial(Driver(Agent(args.agent), args.state_dir).run, args.socket))
    return 0
