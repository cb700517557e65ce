"""`lazyctrl simulate`: each experiment is a module of its own."""

import argparse

from . import balancing, control, flowsets

_EXPERIMENTS = {
    "control": (control, "requests at central over a trace, with static and dynamic groups"),
    "balancing": (balancing, "LBDC's comparison of balancing policies"),
    "flowsets": (flowsets, "AggreFlow's comparison of schedulers on a fat-tree"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    experiments = parser.add_subparsers(metavar="EXPERIMENT", required=True)
    for name, (module, summary) in _EXPERIMENTS.items():
        subparser = experiments.add_parser(name, help=summary, description=summary)
        module.add_arguments(subparser)
        subparser.set_defaults(experiment=module.run)


def run(args: argparse.Namespace) -> int:
    return int(args.experiment(args))
