"""The commands for networks and ports, against a real central's API and store."""

import codecs
import json

import pytest

from lazyctrl.cli.main import main
from support.stand_ins import central_with

ODD = 'wéb "1" \\ <b> 😀'
FILE = f"""# the shop
[[network]]
name = "web"
subnets = ["10.1.0.0/24", "fd00:1::/64"]

[[port]]
name = '{ODD}'
network = "web"

[[port]]
name = "web2"
network = "web"
mac = "02:00:00:00:01:0b"
ips = ["10.1.0.11"]
"""


@pytest.fixture
def lazyctrl(tmp_path, capfd, monkeypatch):
    """Returns what a command has printed. `file` is written to net.toml first."""
    monkeypatch.chdir(tmp_path)
    with central_with(tmp_path, [["e1"]]) as central:

        def run(*words, file=None, status=0):
            if file is not None:
                (tmp_path / "net.toml").write_bytes(file.encode() if isinstance(file, str) else file)
            assert main([*words, "--api", central.url]) == status
            printed = capfd.readouterr()
            return json.loads(printed.out) if "--json" in words else printed.err if status else printed.out

        yield run


def test_check_shows_what_apply_then_does_and_a_second_apply_does_nothing(lazyctrl):
    shown = lazyctrl("apply", "net.toml", "--check", file=FILE)
    assert f"+ port {ODD}  " in shown and shown.endswith("3 to create\n")
    assert lazyctrl("export") == ""
    assert lazyctrl("apply", "net.toml") == shown.replace("to create", "created")
    assert lazyctrl("apply", "net.toml") == "nothing to change\n"


def test_an_export_is_taken_by_apply_as_toml_and_as_json(lazyctrl, tmp_path):
    lazyctrl("apply", "net.toml", file=FILE)
    lazyctrl("network", "set", "web", "--no-dhcp", "--gateways", "", "--dns", "10.1.0.53,10.1.0.54")
    text, document = lazyctrl("export"), lazyctrl("export", "--json")
    (tmp_path / "net.json").write_text(json.dumps(document))
    for name in ("net.toml", "net.json"):
        assert "would delete everything" in lazyctrl("apply", "net.toml", "--prune", file="", status=1)
        assert lazyctrl("apply", "net.toml", "--prune", "--force").endswith("3 deleted\n")
        lazyctrl("apply", name, file=text)
        assert lazyctrl("export") == text


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + FILE.encode(),
        FILE.encode("utf-16"),
        codecs.BOM_UTF16_BE + FILE.encode("utf-16-be"),
        FILE.encode("utf-16-le"),
        FILE.replace("\n", "\r\n").encode(),
        FILE.replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["mark", "utf-16", "big-endian", "no mark", "windows", "notepad"],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(lazyctrl, data):
    clean = lazyctrl("apply", "net.toml", "--check", file=FILE)
    assert lazyctrl("apply", "net.toml", "--check", file=data) == clean


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (
            '[[port]]\nname = "x"\nnetwork = "web"\nips = ["10.1.0.11"]',
            "port 'x': 10.1.0.11 belongs to port 'web2'",
        ),
        (
            '[[port]]\nname = "x"\nnetwork = "web"\nips = [2026-01-01]',
            "port 'x': ips: '2026-01-01' is not an IP",
        ),
        ('[[load_balancer]]\nname = "b"', "no 'load_balancer'"),
        ("[[port]\n", "not valid TOML"),
    ],
)
def test_an_error_names_the_file_the_entry_and_the_cause_and_nothing_is_applied(lazyctrl, more, cause):
    error = lazyctrl("apply", "net.toml", file=FILE + more, status=1)
    assert error.startswith("lazyctrl apply: net.toml: ") and cause in error
    assert lazyctrl("export") == ""


def test_what_a_file_lacks_is_deleted_only_with_prune(lazyctrl):
    lazyctrl("apply", "net.toml", file=FILE)
    shorter = FILE.rpartition("[[port]]")[0]
    assert lazyctrl("apply", "net.toml", file=shorter) == "nothing to change\n"
    assert lazyctrl("apply", "net.toml", "--prune") == "- port web2\n1 deleted\n"


def test_a_network_and_a_port_from_creation_to_deletion(lazyctrl):
    assert (
        lazyctrl("network", "create", "db", "--subnets", "10.2.0.0/24", "--mtu", "1400", "--json")["mtu"]
        == 1400
    )
    assert "already a network" in lazyctrl("network", "create", "db", "--subnets", "10.3.0.0/24", status=1)
    port = lazyctrl("port", "create", ODD, "--network", "db", "--json")
    assert lazyctrl("port", "set", ODD, "--no-locked", "--json") == port | {"locked": False}
    assert lazyctrl("port", "show", port["id"], "--json")["name"] == ODD
    assert lazyctrl("network", "set", "db", "--reset", "mtu", "--json")["mtu"] == 0
    assert lazyctrl("port", "list", "--network", "db").splitlines()[1].split()[-3:] == [
        "db",
        port["mac"],
        "10.2.0.2",
    ]
    assert "still has 1 ports" in lazyctrl("network", "delete", "db", "--force", status=1)
    lazyctrl("network", "create", "web", "--subnets", "10.1.0.0/24")
    assert lazyctrl("port", "set", ODD, "--network", "web", "--json")["ips"] == ["10.1.0.2"]
    assert lazyctrl("network", "delete", "db") == "deleted network db\n"
    lazyctrl("port", "delete", ODD)
    assert "there is no port" in lazyctrl("port", "show", ODD, status=1)


def test_routers_groups_and_floating_ips_are_made_by_flags_and_come_back_from_an_export(lazyctrl):
    lazyctrl("apply", "net.toml", file=FILE)
    lazyctrl("network", "create", "public", "--subnets", "203.0.113.0/24", "--external")
    router = lazyctrl(
        "router", "create", "r", "--networks", "web", "--external", "public", "--routes", "::/0 via fd00:1::9"
    )
    assert "::/0 via fd00:1::9" in router and "203.0.113.2" in router
    rules = f"in tcp 80-90 from {ODD}, out any to 10.0.0.0/8, in icmp, in"
    assert rules.replace("in icmp, in", "in icmp, in any") in lazyctrl(
        "security-group", "create", ODD, "--rules", rules
    )
    lazyctrl("port", "set", "web2", "--security-groups", ODD)
    assert (
        lazyctrl("floating-ip", "create", "f", "--network", "public", "--port", "web2", "--json")["port_ip"]
        == "10.1.0.11"
    )
    assert lazyctrl("floating-ip", "set", "f", "--port", ODD, "--json")["ip"] == "203.0.113.3"
    assert lazyctrl("apply", "net.toml", "--prune", file=lazyctrl("export")) == "nothing to change\n"
    assert "floating IP 'f'" in lazyctrl("router", "set", "r", "--external", "", status=1)
    assert lazyctrl("floating-ip", "delete", "f") == "deleted floating IP f\n"
    assert lazyctrl("router", "set", "r", "--reset", "external", "--json")["ips"] == []
    assert lazyctrl("security-group", "list", "--json")["security_groups"][0]["ports"] == 1
    assert "3 deleted" in lazyctrl("apply", "net.toml", "--prune", file=FILE)


@pytest.mark.parametrize("flag", ["--rules=in tcp 80 to web", "--rules=allow all", "--rules=in tcp http"])
def test_a_rule_that_cannot_be_read_is_shown_an_example(flag, capsys):
    with pytest.raises(SystemExit):
        main(["security-group", "create", "g", flag])
    assert "is not a rule such as" in capsys.readouterr().err
