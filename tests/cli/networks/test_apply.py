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
        ('[[router]]\nname = "r"', "no 'router'"),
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
