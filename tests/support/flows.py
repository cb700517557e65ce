"""Steady traffic for tests, and the state of a lab's switches."""

import contextlib
import itertools
import re
import threading
import time

from lazyctrl.lab.waiting import slowdown, wait_for
from support.labs import Tap, datagram

OFCTL = ("ovs-ofctl", "-O", "OpenFlow13")
LARGEST_MTU = 65_500  # above it, the userspace datapath overflows its count of a buffer's size
UNASSIGNED = b"\x88\xb6"  # an Ethernet type that no host answers


def raw(source, target, payload=b""):
    """A frame between two MAC addresses."""
    return bytes.fromhex((target + source).replace(":", "")) + UNASSIGNED + payload.ljust(46, b".")


class Stream:
    """Numbered frames, sent a window at a time, so that a busy machine cannot make a socket overflow."""

    def __init__(self, lab, source, targets, make=None, window=20):
        self.sent = 0
        self._sender = Tap(lab, source)
        self._receivers = [Tap(lab, target) for target in targets]
        self._make = make or (lambda payload: raw(source.mac, targets[0].mac, payload))
        self._window = window
        self._numbers = itertools.count()
        self._name = f"stream of {source.name} to {targets[0].name}"

    def step(self):
        """Raises TimeoutError if a frame is lost."""
        frames = [
            bytes(self._make(b"%s %d" % (self._name.encode(), next(self._numbers))))
            for _ in range(self._window)
        ]
        starts = [len(tap.frames()) for tap in self._receivers]
        self._sender.send(*frames)
        self.sent += len(frames)
        for tap, start in zip(self._receivers, starts, strict=True):
            wait_for(
                lambda t=tap, s=start: set(frames) <= set(t.frames()[s:]),
                f"the {self._name}",
                15,
                pause=0.002,
            )

    def run(self, steps):
        for _ in range(steps):
            self.step()


@contextlib.contextmanager
def meanwhile(*actions, longest=240):
    """Repeats the actions in a thread for as long as the block lasts, and raises what they raise."""
    stop, errors, deadline = threading.Event(), [], time.monotonic() + longest * slowdown()

    def repeat():
        try:
            while not stop.wait(0.001) and time.monotonic() < deadline:
                for action in actions:
                    action()
        except Exception as error:
            errors.append(error)

    for action in actions:
        action()
    thread = threading.Thread(target=repeat)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        if errors:
            raise errors[0]


class Tunnels:
    """Keeps counted traffic out of the userspace datapath's tunnels while a device changes.

    At each event of any device that datapath empties its routes and reads them anew, and a flow that it
    checks just then drops its frames for some milliseconds. The kernel datapath is spared nothing.
    """

    def __init__(self, lab):
        self._lab = lab
        self._turn = threading.Lock() if lab.spec.datapath == "netdev" else contextlib.nullcontext()

    def using(self, *streams):
        def step():
            with self._turn:
                for stream in streams:
                    stream.step()

        return step

    @contextlib.contextmanager
    def changing_a_device(self, edge):
        with self._turn:
            yield
            await_revalidation(self._lab, edge)


def await_revalidation(lab, edge):
    for _ in range(2):  # the first round may have begun before the change
        lab.run(edge, "sh", "-ec", "ovs-ofctl del-flows br-int table=99; ovs-appctl revalidator/wait")


def pass_through(lab, source, target):
    """Returns once all that the source has sent before has had its turn in the switches."""
    frame, tap = datagram(source, target, b"the last, %d" % time.monotonic_ns()), Tap(lab, target)
    sender = Tap(lab, source)
    wait_for(lambda: tap.count(frame) or sender.send(frame), "a last frame", pause=0.1)


def port_number(lab, edge, port):
    return int(lab.run(edge, "ovs-vsctl", "get", "Interface", port, "ofport"))


def allow_any_size(lab, host):
    """A virtual machine's tap does not enforce its MTU either."""
    lab.run(host.edge, "ip", "link", "set", host.name, "mtu", LARGEST_MTU)
    lab.run(host.name, "ip", "link", "set", "eth0", "mtu", LARGEST_MTU)
    wait_for(
        lambda: lab.run(host.edge, "ovs-vsctl", "get", "Interface", host.name, "mtu") == f"{LARGEST_MTU}\n",
        "the MTU",
    )


def closed_connections(lab):
    """Each line in which a daemon or a switch tells of a control connection that has ended."""
    signs = re.compile(r"lost the|closing|refusing|closed the|<->ssl.*(dropped|closed|disconnecting)")
    logs = (
        path
        for name in ("agent", "central", "ovs-vswitchd")
        for path in lab.sandbox.folder.glob(f"*/{name}.log")
    )
    return sorted(line for path in logs for line in path.read_text().splitlines() if signs.search(line))


def verdicts(lab):
    return [event["text"] for event in lab.status()["events"] if event["text"].startswith("failed")]
