import http.client
import json
from importlib.resources import files

import pytest

from lazyctrl.central.api import routes
from lazyctrl.flowsets import Fabric
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.http.client import fetch
from support.descriptions import check_answer, read_metrics
from support.labs import answers, new_hosts, running
from support.stand_ins import central_with

ODD = 'e"1\\'


def get(port, path):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request("GET", path)
    with connection.getresponse() as response:
        return response.status, response.read().decode()


@pytest.fixture
def network(tmp_path):
    with central_with(tmp_path, [[ODD, "e2"], ["e3"]]) as network:
        network.add_sleeping_fabric(Fabric.fat_tree(4))
        network.do(lambda: (network.count_flows(ODD, "e2", 5), network.count_flows(ODD, "e3", 2)))
        yield network


def test_metrics_tell_of_edges_flows_and_the_fabric(network):
    metrics = read_metrics(get(network.port, "/metrics")[1])
    expected = {
        "leader": 1,
        "edges_up": 3,
        "hosts": 6,
        ("edge_requests_total", ODD): 2,
        ("flows_total", "local"): 5,
        ("flows_total", "central"): 2,
        ("failures", "switch"): 0,
        ("fabric_links", "off"): 32,
    }
    assert {key: metrics[key] for key in expected} == expected


def test_the_description_names_just_the_routes_served_and_answers_fit_it(network):
    description, daemon = fetch(network.url, "/openapi.json"), network.daemon
    described = {(method, path) for path, item in description["paths"].items() for method in item}
    assert described == {("get", path) for path in daemon.gets} | {("post", path) for path in daemon.posts}
    for path in ("/status", "/hosts", "/matrix", "/history", "/healthz", "/readyz"):
        check_answer(description, path, fetch(network.url, path))
    assert {get(network.port, path)[0] for path in routes.ASSETS} == {200}


def test_the_answers_about_networks_and_ports_fit_the_description(network):
    description = fetch(network.url, "/openapi.json")
    declarations = {"network": [{"name": "db", "subnets": ["10.2.0.0/24"], "gateways": []}]}
    for path, body in (
        ("/apply", {"declarations": declarations}),
        ("/networks/create", {"name": "web", "subnets": ["10.1.0.0/24"]}),
        ("/networks/set", {"name": "web", "dns": ["10.1.0.53"]}),
        ("/ports/create", {"name": "web1", "network": "web"}),
        ("/ports/set", {"name": "web1", "locked": False}),
        *((path, None) for path in ("/networks", "/ports", "/export", "/status")),
        ("/ports/delete", {"name": "web1"}),
        ("/networks/delete", {"name": "web"}),
    ):
        check_answer(description, path, fetch(network.url, path, body))
    metrics = read_metrics(get(network.port, "/metrics")[1])
    assert (metrics["declared", "networks"], metrics["declared", "ports"]) == (1, 0)


def test_a_large_body_without_the_token_gets_its_refusal(network):
    connection = http.client.HTTPConnection("127.0.0.1", network.port, timeout=30)
    connection.request("POST", "/apply", bytes(8 << 20))
    with connection.getresponse() as response:
        assert response.status == 401


def test_a_stopping_central_is_healthy_but_not_ready(network):
    network.do(network.daemon.stopping.set)
    assert [get(network.port, path)[0] for path in ("/healthz", "/readyz")] == [200, 503]


@pytest.mark.parametrize(
    ("query", "cause"),
    [
        ("src=10.0.1.0", "neither an IP address nor"),
        ("src=10.0.1.0&dst=fd00::1", "IPv4 and the other IPv6"),
        ("src=10.9.9.9&dst=10.0.1.0", "no host is known to have 10.9.9.9"),
        ("src=10.0.1.0&dst=10.0.2.1", "no host of tenant 1 is known to have 10.0.2.1"),
        ("src=10.0.1.0&dst=02:00:00:00:01:00", "one host"),
        ("src=10.0.1.0&dst=10.0.2.0&tenant=0", "tenant is a number"),
        ("src=10.0.1.0&dst=10.0.2.0&protocol=icmp&port=1", "only tcp, udp and sctp"),
    ],
)
def test_a_bad_question_for_explain_names_its_cause(network, query, cause):
    with pytest.raises(ValueError, match=cause):
        fetch(network.url, f"/explain?{query}")


def test_a_clusters_follower_answers_as_described_and_agents_have_metrics():
    with running(
        [["e1"], ["e2"]], controllers=["c1", "c2"], etcd=1, edge_flags=["--api", "127.0.0.1"]
    ) as lab:
        one, other = new_hosts(lab, "e1", "e2")
        assert answers(lab, one, other.ip)
        leader = lab.status()["leader"]
        (follower,) = {"c1", "c2"} - {leader}
        description = lab.status(follower, "/openapi.json")
        written = json.loads((files("lazyctrl.central.api") / "dashboard/openapi.json").read_text())
        assert description["paths"].keys() == written["paths"].keys() | routes.ASSETS.keys()
        served = routes_of(lab, follower)
        assert served == {
            f"{way.upper()} {path}" for path, item in description["paths"].items() for way in item
        }

        away = {"c1": "c2", "c2": "c1"}[lab.status()["edges"][0]["master"]]
        for path, body in (
            ("/migrate", {"edge": "e1", "controller": away}),
            ("/drain", {"controller": follower, "undo": True}),
            ("/policy", {"policy": "default"}),
        ):
            check_answer(description, path, lab.ask(path, **body))
        for route in ("/status", "/readyz", "/edge?edge=e1", f"/explain?src={one.mac}&dst={other.mac}"):
            answer = wait_for(lambda route=route: lab.status(follower, route), route)
            check_answer(description, route.partition("?")[0], answer)

        metrics = {}
        for node, port in ((leader, 8653), (follower, 8653), ("e1", 8652)):
            with lab.sandbox.inside(node):
                metrics[node] = read_metrics(get(port, "/metrics")[1])
                assert get(port, "/healthz")[0] == 200
        assert metrics[leader]["migrations_total"] >= 1
        assert metrics[follower]["leader"] == 0 and "edges" not in metrics[follower]
        assert (metrics["e1"]["agent_hosts"], metrics["e1"]["agent_central_up"]) == (1, 1)

        with lab.sandbox.inside("e1"):
            assert get(8652, "/readyz")[0] == 200
            lab.sandbox.stop("e1", "ovs-vswitchd")
            wait_for(lambda: get(8652, "/readyz")[0] == 503, "the agent to be unready")


def routes_of(lab, node):
    """As the server lists them for a path that it lacks."""
    with pytest.raises(OSError, match="the routes are") as refusal:
        lab.status(node, "/nothing")
    return set(str(refusal.value).removeprefix("the routes are ").split(", "))
