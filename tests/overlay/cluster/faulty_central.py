"""`lazyctrl central`, which dies at the step that a file names: python faulty_central.py FILE ARGUMENT..."""

import os
import signal
import sys
from pathlib import Path

from lazyctrl.central.cluster.mastership import Why
from lazyctrl.central.cluster.migration import Arriving, Leaving, Migration, Phase
from lazyctrl.cli.main import main


def leaves(migration, phase):
    return isinstance(migration.move, Leaving) and migration.move.phase is phase


STEPS = {  # by end and phase: the event of `Migration` at which it dies, if this holds
    "source 1": ("packets", lambda one, _: leaves(one, Phase.CUTTING)),
    "source 2": (
        "_flush_at_cut",
        lambda one: leaves(one, Phase.CUTTING) and one.mastership.gate.cut is not None,
    ),
    "source 3": ("flushed", lambda one, _: leaves(one, Phase.FLUSHING)),
    "source 4": ("learn", lambda one, _: leaves(one, Phase.HANDED_OVER)),
    "target 1": ("told", lambda _, __, handoff: handoff.step == "start"),
    "target 2": (
        "replied",
        lambda one, request, *_: isinstance(one.move, Arriving) and request.why is Why.LISTEN,
    ),
    "target 3": ("told", lambda _, __, handoff: handoff.step == "end"),
    "target 4": ("replied", lambda _, request, *__: request.why is Why.CLAIM),
}


def arm(trigger, step, event, is_there):
    original = getattr(Migration, event)

    def guarded(*arguments):
        if is_there(*arguments) and trigger.exists() and trigger.read_text() == step:
            trigger.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        return original(*arguments)

    setattr(Migration, event, guarded)


if __name__ == "__main__":
    for step, point in STEPS.items():
        arm(Path(sys.argv[1]), step, *point)
    sys.exit(main(sys.argv[2:]))
