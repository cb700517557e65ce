"""The commands for experiments, on one lab that `lab up` has left running."""

import json
import os
import re
import signal
import subprocess
import urllib.error
import urllib.request

import pytest
from scapy.layers.inet import ICMP, IP
from scapy.utils import rdpcap

from lazyctrl.cli.main import COMMANDS, build_parser, main
from lazyctrl.lab import Streams, attach
from lazyctrl.lab.commands import COMMAND
from lazyctrl.lab.waiting import wait_for
from support.browser import chromium
from support.labs import answers, heed_interrupts, require_lab

NETWORKS = """
[[network]]
name = "web"
subnets = ["10.1.0.0/24", "fd00:1::/64"]
tenant = 7
[[port]]
name = "web1"
network = "web"
[[port]]
name = "a port; $(of \\"ours\\")"
network = "web"
"""


def lazyctrl(*words):
    return subprocess.run([*COMMAND, *words], capture_output=True, text=True)


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    require_lab()
    name, file = f"test-{os.urandom(3).hex()}", tmp_path_factory.mktemp("lab") / "networks.toml"
    file.write_text(NETWORKS)
    flags = "--edges", "4", "--group-size", "4", "--hosts", "1", "--central-flags=--static-groups --misses 6"
    done = lazyctrl("lab", "up", "--name", name, *flags, "--networks", file, "--json")
    assert done.returncode == 0, done.stderr
    yield json.loads(done.stdout)
    lazyctrl("lab", "down", "--name", name)


@pytest.fixture
def name(started):
    yield started["lab"]["name"]
    with attach(started["lab"]["name"]) as lab:
        lab.settle()
        assert lab.crashed() == []


@pytest.fixture
def do(name, capsys):
    """Runs an action of `lab`, and returns its JSON, or its complaint if that is expected."""

    def do(action, *words, fails=False):
        status = main(["lab", action, "--name", name, "--json", *map(str, words)])
        printed = capsys.readouterr()
        assert status == fails, printed.err
        return printed.err if fails else json.loads(printed.out)

    return do


def reaches(name, source, target, wait=5):
    lab = attach(name)
    return answers(lab, lab.hosts[source], lab.hosts[target].ip, wait=wait)


def test_the_dashboard_is_on_the_callers_loopback_and_gives_no_more_than_centrals_port(started, do):
    url, direct = started["dashboard"], urllib.request.build_opener(urllib.request.ProxyHandler({}))
    assert url.startswith("http://127.0.0.1:") and do("status")["dashboard"] == url
    assert b"<title>LazyCtrl" in direct.open(url).read()
    for request, refusal in (
        (urllib.request.Request(f"{url}forget", b'{"edge": "e1"}'), 401),
        (urllib.request.Request(f"{url}status", headers={"Host": "other.example"}), 403),
    ):
        with pytest.raises(urllib.error.HTTPError, match=str(refusal)):
            direct.open(request)


def test_each_command_that_takes_an_api_takes_a_lab():
    def parsers(parser):
        yield parser
        for action in parser._actions:
            for inner in action.choices.values() if isinstance(action.choices, dict) else ():
                yield from parsers(inner)

    found = [
        one
        for command in COMMANDS.keys() - {"central", "edge", "doctor"}
        for one in parsers(build_parser(command))
    ]
    asking = [one for one in found if "--api" in one._option_string_actions]
    assert len(asking) > 30
    assert [one.prog for one in asking if "--lab" not in one._option_string_actions] == []


def test_commands_ask_a_labs_central_and_say_so_when_they_were_not_told_to(
    name, capsys, monkeypatch, tmp_path
):
    assert main(["network", "set", "web", "--mtu", "1400", "--lab", name]) == 0
    assert main(["export", "--lab", name]) == 0
    assert "mtu = 1400" in capsys.readouterr().out
    monkeypatch.setattr("lazyctrl.cli.operate.asking.DEFAULT_URL", f"unix:{tmp_path}")
    assert main(["status"]) == 1
    assert f"--lab {name}" in capsys.readouterr().err
    assert main(["status", "--api", f"unix:{tmp_path}"]) == 1
    assert "--lab" not in capsys.readouterr().err


def test_each_declared_port_has_a_host_and_more_can_come_and_go(started, name, do):
    declared = {host["name"]: host for host in started["lab"]["hosts"] if host["network"]}
    assert sorted(declared) == ["h5", "web1"] and {host["tenant"] for host in declared.values()} == {7}
    added = do("add-host", "e4", "--network", "web")
    assert added["ip"].startswith("10.1.0.") and added["ip6"].startswith("fd00:1::")
    assert reaches(name, added["name"], "web1") and reaches(name, added["name"], "h5")
    do("move", "web1", "e3")
    wait_for(lambda: reaches(name, added["name"], "web1", wait=1), "the moved host")
    do("remove-host", added["name"])
    assert attach(name).status(route="/ports")["total"] == 2


def test_hosts_and_edges_can_be_added_and_a_host_moved(name, do):
    assert do("add-edge")["name"] == "e5"
    assert do("add-host", "e5", "new")["tenant"] == 1
    assert do("add-host", "e5", "other", "--tenant", 2)["tenant"] == 2
    attach(name).settle()
    assert reaches(name, "h1", "new") and not reaches(name, "h1", "other", wait=0.3)
    assert do("move", "new", "e2")["edge"] == "e2"
    wait_for(lambda: reaches(name, "h1", "new", wait=1), "the moved host")
    assert attach(name).explain("h1", "new")["edges"] == ["e1", "e2"]
    for host in ("new", "other"):
        do("remove-host", host)
    assert not {"new", "other"} & {host["name"] for host in do("status")["lab"]["hosts"]}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("add-host e9", "no edge 'e9'"),
        ("add-host e1 h2", "'h2' is taken"),
        ("add-host e1 eth0", "own device"),
        ("add-host e1 a;b", "letters, digits"),
        ("add-host e1 --network db", "no network 'db'"),
        ("add-edge h1", "'h1' is taken"),
        ("remove-host e1", "no host 'e1'"),
        ("move h1 e1", "on e1 already"),
        ("move h1 central", "no edge 'central'"),
        ("stop h1", "runs no daemon"),
        ("freeze e1 central", "runs agent and"),
        ("log nobody", "no node 'nobody'"),
        ("cut h1 h2", "no link of h1 and h2"),
        ("cut e1 e1", "no link of e1 and e1"),
        ("cut h1 --only tunnels", "in part"),
        ("capture h1 e2 -o /dev/null", "no link"),
        ("capture h1 -o /nowhere/x.pcap", "/nowhere/x.pcap"),
    ],
)
def test_a_wrong_name_is_refused_and_changes_nothing(do, words, cause):
    before = do("status")["lab"]
    assert cause in do(*words.split(), fails=True)
    assert do("status")["lab"] == before


def test_daemons_can_be_frozen_stopped_and_started_and_their_logs_read(name, do, capsys):
    def failures():
        return [(one["fault"], one["edge"]) for one in do("status")["failures"]]

    do("freeze", "e4")
    wait_for(lambda: ("agent", "e4") in failures(), "the verdict")
    do("start", "e4")
    wait_for(lambda: not failures(), "the agent to wake")
    do("stop", "central")
    assert main(["status", "--lab", name]) == 1
    assert "lab start" in capsys.readouterr().err
    assert "central does not answer" in do("status", fails=True)
    for _ in range(2):
        assert do("start", "central")["state"] == "running"
    attach(name).settle()
    assert any("failed: agent of e4" in line for line in do("log", "central")["lines"])
    assert any("br-int" in line for line in do("log", "e1", "ovs-vswitchd")["lines"])


@pytest.mark.parametrize(("cut", "mend"), [("h2", "e2 h2"), ("e2", "e2"), ("e2", None)])
def test_a_cut_lasts_until_it_is_mended_from_either_end(name, do, cut, mend):
    assert reaches(name, "h1", "h2")
    do("cut", cut)
    assert not reaches(name, "h1", "h2", wait=0.5)
    for words in (
        [mend.split()] if mend else ([other, "e2"] for other in {*attach(name).spec.machines()} - {"e2"})
    ):
        do("mend", *words)
    wait_for(lambda: reaches(name, "h1", "h2", wait=1), "the link")


def test_a_capture_ends_at_its_count_or_at_ctrl_c_with_a_whole_file(name, tmp_path):
    file, lab = tmp_path / "a file.pcap", attach(name)
    for end in (["--count", "1"], []):
        command = [*COMMAND, "lab", "capture", "--name", name, "h3", "-o", file, "--json", *end]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        with subprocess.Popen(
            command, **pipes, text=True, process_group=0, preexec_fn=heed_interrupts
        ) as capture:
            assert "capturing" in capture.stderr.readline()
            assert reaches(name, "h1", "h3")
            if not end:
                os.killpg(capture.pid, signal.SIGINT)
            count = json.load(capture.stdout)["packets"]
        assert (capture.returncode, len(packets := rdpcap(str(file)))) == (0, 1 if end else count)
    assert [one[IP].src for one in packets if ICMP in one] == [lab.hosts["h1"].ip, lab.hosts["h3"].ip]


def test_streams_go_on_with_a_host_that_is_made_anew(name):
    lab = attach(name)
    host = lab.add_host("e1")
    with Streams(lab, [("h2", host), (host, "h2")]) as streams:
        lab.machines.remove_host(host)
        lab.machines.add_host(host)
        streams.follow(host, anew=True)
        streams.await_flow(packets=20)
        tally = streams.finish()
    lab.remove_host(host)
    assert 0 < tally.lost < tally.sent - 2 * 3 and tally.duplicated == tally.strays == 0


def test_the_dashboard_shows_a_detour_and_a_new_designated_switch_and_explains_a_packet(started, name):
    lab = attach(name)

    def is_drawn():
        """A ring shows a detour only if its middle is a member, which an added edge is not."""
        middles = {one["via"] for one in lab.status()["incidents"] if one["ended"] is None}
        return page.count("#groups .cut") and bool(page.count("#groups .detour")) == bool(
            middles & {"e2", "e4"}
        )

    with chromium() as page, Streams(lab, [("h1", "h3"), ("h3", "h1")]):
        page.open(started["dashboard"])
        page.expect("#link", "live")
        with lab.cut("e1", "e3", only="tunnels"):
            page.expect("#incidents .standing", "data path of e1 to e3")
            page.expect("#incidents .standing", "detour through")
            wait_for(is_drawn, "the lines")
            page.evaluate("Object.assign(explain.src, {value: ' 10.0.0.1'}).form.dst.value = '10.0.0.3'")
            page.click("#explain button")
            page.expect("#explanation .verdict", "delivered without asking central")
            assert re.search(r"e1 > e[245] > e3$", page.text("#explanation .verdict"))
        page.expect("#incidents .ended", "mended after")
        lab.settle()
        (group,) = (one for one in lab.status()["groups"] if "e1" in one["members"])
        with lab.freeze(group["designated"]):
            page.expect("#incidents .standing", f"{group['backups'][0]} is the new designated switch")
            assert page.text(".edge.successor").startswith(group["backups"][0])
        page.evaluate("explain.dst.value = '<b>x'")
        page.click("#explain button")
        page.expect("#explanation .bad", "'<b>x' is neither")
        assert page.count("main b") == 0


def test_drills_are_listed_and_one_writes_a_report(name, capsys, tmp_path):
    assert main(["drill"]) == 0
    assert "data-path             the tunnel between two edges is cut\n" in capsys.readouterr().out
    main(["drill", "data-path", "--lab", name, "--json", "--report", str(tmp_path / "new")])
    (drill,) = json.loads(capsys.readouterr().out)["drills"]
    assert drill["faults"] == [] and drill["target"] == 0.5  # with twice the usual misses
    series = json.loads((tmp_path / "new/report.json").read_text())["series"]["data-path"]["data-path"]
    assert (sum(series["packets"]["sent"]), sum(series["around_fault"]["lost"])) == (
        drill["sent"],
        drill["lost"],
    )
    assert [mark["text"].split()[0] for mark in series["marks"]] == ["cut", "mend"] and drill["lost"] > 0
    assert 'src="data-path.png"' in (tmp_path / "new/report.html").read_text()
    assert (tmp_path / "new/data-path.png").read_bytes().startswith(b"\x89PNG")
