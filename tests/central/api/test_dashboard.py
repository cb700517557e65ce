"""The dashboard in headless Chromium, served by a real central."""

import pytest

from lazyctrl.central.failover.wheel import Failure, Fault
from lazyctrl.flowsets import Fabric
from lazyctrl.lab.waiting import wait_for
from support.browser import chromium
from support.labs import running
from support.stand_ins import central_with

HTML = "<img src=x onerror=alert(1)><b>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as page:
        yield page


@pytest.fixture
def page(browser):
    yield browser
    browser.open("about:blank")


def test_it_follows_central_live_and_says_when_it_cannot(page, tmp_path):
    with central_with(tmp_path, [["e1", "e2", "e3"], ["e4", "e5"]]) as network:
        central = network.central
        page.open(network.url)
        page.expect("#link", "live")
        assert (page.count("#groups svg"), page.count(".edge"), page.count(".edge.designated")) == (2, 5, 2)
        assert page.count("#fabric-card[hidden], #failures-card[hidden]") == 2

        def change():
            network.count_flows("e1", "e2", 30)
            network.count_flows("e1", "e4", 10)
            central.lost(central.edges.by_name["e5"].address)
            central.wheel.failures.add(Failure(Fault.SWITCH, central.edges.by_name["e5"].address))

        network.do(change)
        page.expect("#matrix-note", "75.0% of 40 flows")
        page.expect("#failures", "switch of e5")
        network.daemon.warnings = lambda: ["its certificate expires"]
        page.expect("#failures", "its certificate expires")
        page.expect("#figures", "4 of 5")
        assert page.text(".edge.down").startswith("e5")
        wait_for(lambda: page.count("#load .curve") and page.count("#share .curve"), "the curves")
        pixel = "[...matrix.getContext('2d').getImageData({} * matrix.width, {} * matrix.width, 1, 1).data]"
        inside, across, none = (page.evaluate(pixel.format(x, 0.1)) for x in (0.3, 0.7, 0.9))
        assert inside[2] > inside[0] and across[0] > across[2] and inside[3] > across[3] > none[3] == 0

        page.evaluate("words.value = '10.0.4.1'")
        page.click("#find button")
        page.expect("#hosts", "e4")
        assert page.count("#hosts tbody tr") == 1
        assert page.complaints == []
        assert all(url.startswith(network.url) for url in page.requests)
    page.expect("#link", "out of date")


@pytest.mark.parametrize("width", [1400, 420])
def test_272_edges_and_their_fabric_fit_the_page(page, tmp_path, width):
    names = [f"rack-{number}.a-long-name.example" for number in range(272)]
    with central_with(tmp_path, [names[first : first + 46] for first in range(0, 272, 46)]) as network:
        network.add_sleeping_fabric(Fabric.fat_tree(8))
        page.open(network.url, width)
        page.expect("#link", "live")
        assert (page.count(".edge"), page.count("#fabric .switch.off")) == (272, 48)
        assert "256 of 256 links asleep" in page.text("#power")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        sizes = "[...document.querySelectorAll('.edge')].map(dot => dot.getBoundingClientRect().width)"
        assert min(page.evaluate(sizes)) >= 3
        assert page.evaluate("groups.scrollHeight <= groups.clientHeight")


def test_networks_and_their_ports_are_shown_with_their_names_as_text(page, tmp_path):
    with central_with(tmp_path, [["e1"]]) as network:
        ports = [{"name": f"{HTML}{number}", "network": HTML} for number in range(501)]
        network.ask(
            "/apply", declarations={"network": [{"name": HTML, "subnets": "10.1.0.0/16"}], "port": ports}
        )
        page.open(network.url)
        page.expect("#networks", "10.1.0.0/16")
        page.click("#networks button")
        for part in ("#networks", "#ports-name", "#ports"):
            page.expect(part, HTML)
        page.expect("#ports", "The first 500 of 501")
        assert (page.count("main img, main b"), page.complaints) == (0, [])


def test_routers_groups_and_floating_ips_are_shown_with_their_names_as_text(page, tmp_path):
    with central_with(tmp_path, [["e1"]]) as network:
        group = HTML.replace("/", "")
        declarations = {
            "network": [
                {"name": "web", "subnets": "10.1.0.0/16"},
                {"name": "out", "subnets": "203.0.113.0/24", "external": True},
            ],
            "router": [
                {
                    "name": HTML,
                    "networks": "web",
                    "external": "out",
                    "routes": {"to": "10.9.0.0/16", "via": "10.1.0.9"},
                }
            ],
            "security_group": [
                {"name": group, "rules": {"direction": "in", "protocol": "tcp", "port": 22, "remote": group}}
            ],
            "port": [{"name": "p", "network": "web", "security_groups": group}],
            "floating_ip": [{"name": HTML, "network": "out", "port": "p"}],
        }
        network.ask("/apply", declarations=declarations)
        page.open(network.url)
        for text in (HTML, "10.9.0.0/16 via 10.1.0.9", "out, as 203.0.113.2", "none is active"):
            page.expect("#routers", text)
        page.expect("#security_groups", f"in tcp 22 from {group}")
        page.expect("#floating_ips", "203.0.113.3")
        assert (page.count("main img, main b"), page.complaints) == (0, [])


def test_an_edge_name_that_holds_html_shows_as_text(page, tmp_path):
    with central_with(tmp_path, [[HTML, "e2"]]) as network:
        network.central.wheel.failures.add(Failure(Fault.AGENT, network.central.edges.by_name[HTML].address))
        fabric = Fabric.leaf_spine(2, 1, edges=[HTML, "e2"])
        network.add_sleeping_fabric(fabric)
        page.open(network.url)
        page.expect("#link", "live")
        page.click("#find button")
        page.click(".edge.designated")
        for part in ("#groups", "#events", "#failures", "#fabric", "#hosts", "#edge-name", "#edge"):
            page.expect(part, HTML)
        assert page.count("main img, main b") == 0


def test_a_real_ports_name_that_holds_html_shows_as_text():
    with running([["e1"]]) as lab:
        port = "<img src=x><b>"
        lab.machines.plug("e1", port, "type=patch", "options:peer=other", "external_ids:tenant=7")
        lab.machines.plug("e1", "other", "type=patch", f'options:peer="{port}"')
        lab.await_port("e1", port)
        with lab.sandbox.inside("central"), chromium() as page:
            page.open("http://127.0.0.1:8653")
            page.expect("#link", "live")
            page.click(".edge")
            page.expect("#edge td", port)
            assert page.count("main img, main b") == 0
