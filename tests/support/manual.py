"""Takes commands out of the manual, runs them on an edge of a lab, and checks the host that they attach."""

import hashlib
import json
import os
import re
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from lazyctrl.lab.sandbox import UNDERLAY
from lazyctrl.lab.waiting import slowdown, wait_for
from support.labs import answers, new_hosts

ROOT = Path(__file__).resolve().parents[2]
_FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


class Section:
    """What stands between one heading of a page and the next."""

    def __init__(self, page, heading):
        self._name = f"{page}, {heading!r}"
        text = (ROOT / page).read_text()
        pattern = rf"^#+ {re.escape(heading)}\n(.*?)(?=^#+ |\Z)"
        found = self._only(list(re.finditer(pattern, prose(text), re.MULTILINE | re.DOTALL)), "such headings")
        self._text, self._prose = text[found.start(1) : found.end(1)], found[1]

    def blocks(self, language="sh"):
        return [code for kind, code in _FENCED.findall(self._text) if kind == language]

    def block(self, language="sh"):
        return self._only(self.blocks(language), f"blocks of {language}")

    def span(self, start):
        """The code within a sentence that starts so."""
        spans = (code.replace("\n", " ") for code in re.findall(r"`([^`]+)`", self._prose))
        return self._only([code for code in spans if code.startswith(start)], f"spans that start {start!r}")

    def _only(self, found, what):
        assert len(found) == 1, f"{self._name} has {len(found)} {what}"
        return found[0]


def prose(text):
    """The text with its blocks of code blanked, since a comment in a block is no heading."""
    return _FENCED.sub(lambda block: " " * len(block[0]), text)


def session(page):
    """Each command at a root prompt in the page's console blocks, with the output that is shown for it."""
    typed = "".join(code for kind, code in _FENCED.findall((ROOT / page).read_text()) if kind == "console")
    return re.findall(r"^# (.*)\n((?:(?!# ).*\n)*)", typed, re.MULTILINE)


def replaced(text, old, new):
    assert old in text, f"no {old!r} in {text!r}"
    return text.replace(old, new)


def type_in(lab, edge, commands, **environment):
    """Runs them on an edge, up to the first that fails, with none of the caller's environment.

    Unlike `lab.run` it stays in the lab's mount namespace, so a namespace that they name outlives them.
    """
    settings = (f"{key}={value}" for key, value in (lab.machines.environment(edge) | environment).items())
    shell = "nsenter", f"--net=/run/netns/{edge}", "sh", "-ec", commands
    return lab.run(UNDERLAY, "env", "-i", *settings, *shell)


def new_peer(lab, edge, tenant=7):
    """The lab's own host at 10.7.0.2, in the subnet of the manual's examples."""
    return new_hosts(lab, edge, tenant=tenant, number=0x070002, ipv6=True)[0]


def check_traffic(lab, peer, address, guest, echo="nc {} {} -e cat"):
    """Pings each way, and sends bulk TCP from the lab's host `peer` to the guest at `address` and back.

    `guest` runs a shell command there. `echo` is one that connects to an address and port, and returns all.
    """
    own = peer.ip6 if ":" in address else peer.ip
    wait_for(lambda: answers(lab, peer, address, wait=1), f"an answer from {address}")
    full = lab.spec.tenant_mtu - (48 if ":" in address else 28)
    guest(f"ping -c 1 -W {5 * slowdown():.0f} -s {full} {own}")

    data = os.urandom(2 << 20)
    with lab.sandbox.inside(peer.name):
        server = socket.create_server((own, 0), family=socket.AF_INET6 if ":" in own else socket.AF_INET)
    with ThreadPoolExecutor() as pool, server:
        server.settimeout(30 * slowdown())
        echoing = pool.submit(
            guest, f"timeout {60 * slowdown():.0f} {echo.format(own, server.getsockname()[1])}"
        )
        try:
            link = server.accept()[0]
        except TimeoutError:
            raise AssertionError(f"ping works, and no TCP connection comes from {address}") from None
        with link, link.makefile("rb") as stream:
            link.settimeout(30 * slowdown())
            pool.submit(link.sendall, data)
            assert hashlib.sha256(stream.read(len(data))).digest() == hashlib.sha256(data).digest()
        echoing.result()


def check_no_complaints(lab, edge):
    """Neither the agent nor `lazyctrl doctor` finds anything wrong."""
    lab.settle()
    assert lab.status(edge)["warnings"] == []
    # Doctor takes the agent's flags.
    words = ["doctor" if word == "edge" else word for word in lab.commands.agent(edge)]
    report = json.loads(lab.run(edge, *words, "--json"))
    assert [check for check in report["checks"] if check["state"] in ("warning", "fault")] == []


def check_detached(lab, edge, port):
    wait_for(lambda: port not in lab.status(edge)["ports"], f"the agent to drop {port}")
    assert port not in lab.run(edge, "ovs-vsctl", "list-ports", "br-int").split()
    assert not re.search(rf"^{port}\b", lab.run(edge, "ip", "-brief", "link"), re.MULTILINE)
