"""Certificates are renewed with no restart, warn before they end, and are revoked one at a time."""

import shutil
import signal

import pytest

from lazyctrl.cli.main import main
from lazyctrl.lab.spec import CENTRAL
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.tls import pki
from lazyctrl.wire.tls.certificates import CERTIFICATE, CONTROLLER, EDGE, KEY
from lazyctrl.wire.tls.signatures import certified_in
from support.descriptions import scrape
from support.labs import answers, new_hosts, running


@pytest.fixture(scope="module")
def lab():
    with running([["e1", "e2"], ["e3"]], edge_flags=["--api", "127.0.0.1:8652"]) as lab:
        yield lab


def log(lab, node):
    return lab.sandbox.log(node, "agent" if node in lab.spec.edges else CENTRAL).read_text()


def issue(lab, node, folder, days=pki.DAYS):
    role = EDGE if node in lab.spec.edges else CONTROLLER
    pki.issue(lab.sandbox.folder / ".pki", node, role, [lab.spec.address(node)], folder, days)
    return certified_in(folder / CERTIFICATE)


def expiry(lab, node):
    return scrape(lab, node, 8652 if node in lab.spec.edges else 8653)["certificate_expiry_timestamp_seconds"]


def renew(lab, node, days=pki.DAYS):
    new = issue(lab, node, lab.commands.certificates(node), days)
    wait_for(lambda: expiry(lab, node) == new.expires, "the new certificate")


def revoke(lab, *words):
    assert main(["pki", "revoke", *map(str, words), "--api", lab.api()]) == 0


def check_served(lab, edge):
    """Agent and bridge have their links, and a new host is reached from another group."""
    lab.settle()
    one, two = new_hosts(lab, edge, "e3", announced=False)
    lab.settle()
    assert answers(lab, one, two.ip)


@pytest.mark.parametrize("order", [(KEY, CERTIFICATE), (CERTIFICATE, KEY)], ids=["key first", "key last"])
def test_a_certificate_is_renewed_in_any_order_and_the_switch_uses_it(lab, tmp_path, order):
    own = lab.commands.certificates("e1")
    shutil.copy(own / CERTIFICATE, tmp_path / "old.pem")
    new = issue(lab, "e1", tmp_path, days=100 + len(order[0]))
    shutil.copy(tmp_path / order[0], own)
    wait_for(lambda: "keeps its old certificate" in str(lab.status("e1")["warnings"]), "the half to be seen")
    check_served(lab, "e1")
    shutil.copy(tmp_path / order[1], own)
    wait_for(lambda: expiry(lab, "e1") == new.expires, "the new certificate")
    lab.settle()
    revoke(lab, tmp_path / "old.pem")  # so the bridge is served only if it has the new one too
    check_served(lab, "e1")
    assert lab.status("e1")["warnings"] == []


@pytest.mark.parametrize("node", ["e2", CENTRAL])
def test_an_end_is_told_beforehand_and_named_afterwards(lab, node):
    renew(lab, node, days=10)
    wait_for(lambda: "its certificate expires on" in str(lab.status()), "the warning")
    renew(lab, node, days=8 / 86_400)
    wait_for(lambda: "its certificate expired on" in log(lab, node), "the end")
    before = len(log(lab, "e2"))
    with lab.stop(*(("e2", "agent") if node == CENTRAL else (CENTRAL, CENTRAL))):
        pass  # a link that stands is not checked again
    wait_for(lambda: "expired" in log(lab, "e2")[before:], "the cause")
    assert "authority" not in log(lab, "e2")[before:]
    renew(lab, node)
    check_served(lab, "e2")
    wait_for(lambda: "its certificate" not in str(lab.status()["warnings"]), "the warning to go")


def test_a_revoked_edge_is_shut_out_by_central_and_its_peers_for_good_and_no_other_is(lab):
    thief, victim, other = new_hosts(lab, "e2", "e1", "e3")
    lab.settle()
    assert answers(lab, thief, victim.ip)
    revoke(lab, "--edge", "e2")
    before = 0
    for restart in (False, True):
        if restart:
            for node, process in ((CENTRAL, CENTRAL), ("e1", "agent"), ("e2", "agent")):
                lab.sandbox.stop(node, process, signal.SIGTERM)
            before = len(log(lab, "e2"))
            for node, process in (("e1", "agent"), ("e2", "agent"), (CENTRAL, CENTRAL)):
                lab.start(node, process)
        wait_for(lambda start=before: "is revoked" in log(lab, "e2")[start:], "the refusal")
        wait_for(
            lambda: [one["name"] for one in lab.status()["edges"] if one["up"]] == ["e1", "e3"], "the rest"
        )
        wait_for(lambda: lab.spec.address("e2") not in str(lab.status("e1")["tenants"]), "e1 to drop it")
        assert not answers(lab, thief, victim.ip, wait=1)
        assert answers(lab, other, victim.ip)
    renew(lab, "e2", days=200)
    lab.settle()
    assert answers(lab, thief, victim.ip)


def test_a_revocation_outlives_a_clusters_leader():
    with running([["e1"], ["e2"]], controllers=["c1", "c2"], etcd=1) as lab:
        leader = lab.status()["leader"]
        revoke(lab, "--edge", "e2")
        lab.sandbox.stop(leader, CENTRAL)
        wait_for(lambda: lab.status()["leader"] != leader, "a new leader")
        before = len(log(lab, "e2"))
        lab.sandbox.stop("e2", "agent")
        lab.start("e2", "agent")
        wait_for(lambda: "is revoked" in log(lab, "e2")[before:], "the refusal")
        assert [edge["name"] for edge in lab.status()["edges"]] == ["e1"]
