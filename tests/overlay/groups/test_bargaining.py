"""A real agent under pressure bargains its own group down, and only that."""

import sys

from lazyctrl.lab.spec import spread_hosts
from lazyctrl.lab.streams import Streams, all_pairs
from lazyctrl.lab.waiting import wait_for
from support.labs import PATIENT, running

GROUPS = [["e1", "e2", "e3"], ["e4", "e5", "e6"]]
# Its CPU clock runs like the wall clock while a file is there. Real load would starve the tests beside it.
PRESSED = """
import os, sys, time
from lazyctrl.cli.main import main
real, file, last, extra = time.process_time, sys.argv[1], time.monotonic(), 0
def process_time():
    global last, extra
    last, extra = time.monotonic(), extra + (time.monotonic() - last) * os.path.exists(file)
    return real() + extra
time.process_time = process_time
sys.exit(main(sys.argv[2:]))
"""


def test_an_agent_under_lasting_pressure_gets_a_smaller_group_and_no_packet_is_lost(tmp_path):
    hosts, flags = (
        spread_hosts([*GROUPS[0], *GROUPS[1]], 1),
        [*PATIENT, "--regroup-interval", "4", "--group-size", "3"],
    )
    with running(GROUPS, flags=flags, static=False, hosts=hosts) as lab:
        lab.sandbox.stop("e2", "agent")
        words = lab.commands.agent("e2")
        argv = [sys.executable, "-c", PRESSED, tmp_path / "pressed", *words[words.index("edge") :]]
        lab.sandbox.start("e2", "agent", argv, lab.machines.environment("e2"))
        lab.settle()

        def limits():
            return {tuple(group["members"]): group["limit"] for group in lab.status()["groups"]}

        with Streams(lab, all_pairs(hosts[:3]), 10) as streams:
            (tmp_path / "pressed").touch()
            wait_for(lambda: min(limits().values()) < 3, "the bargain", 60)
            wait_for(lambda: ("e1", "e2", "e3") not in limits(), "the group to be split")
            lab.settle()
            assert all(
                len(members) <= limit and (limit < 3) == ("e2" in members)
                for members, limit in limits().items()
            )
            assert ("e4", "e5", "e6") in limits()
            assert "has an agreed limit of" in lab.run("central", *lab.lazyctrl, "status")
            (tmp_path / "pressed").unlink()
            wait_for(lambda: set(limits().values()) == {3}, "the limit to be lifted", 60)
            tally = streams.finish()
        assert (tally.lost, tally.duplicated) == (0, 0)
