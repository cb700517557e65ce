"""`--report`, which `replay` and `drill` share."""

import argparse
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from ..output import progress


def add_report_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--report", type=Path, metavar="FOLDER", help="write a page with plots over time, and its data, there"
    )


def prepare_report(args: argparse.Namespace) -> None:
    """So that a long run does not end in a folder that cannot be written."""
    if args.report:
        args.report.mkdir(parents=True, exist_ok=True)
        if not os.access(args.report, os.W_OK | os.X_OK):
            raise OSError(f"{args.report}: the report cannot be written there")


def write_report(
    folder: Path,
    title: str,
    table: Sequence[Sequence[object]],
    notes: Iterable[str],
    plots: Mapping[str, Mapping[str, Any]],
    document: Mapping[str, Any],
) -> None:
    from ...lab.instruments.report import write  # matplotlib takes a second to load

    progress(f"the report is {write(folder, title, table, notes, plots, document)}")
