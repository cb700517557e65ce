"""containerd, and a cluster that changes its leader. scripts/test-guests has Podman, Docker and libvirt."""

import contextlib
import shlex
import threading
from concurrent.futures import ThreadPoolExecutor

from lazyctrl.lab.outside import BEYOND
from lazyctrl.lab.spec import OUTSIDE
from lazyctrl.lab.waiting import wait_for
from lazyctrl.wire.http.client import fetch
from support.labs import running
from support.manual import Section, replaced
from support.networks import containers
from support.networks.declaring import attach, new_namespace, new_network, ports_of
from support.networks.guests import PUBLIC, apply, await_gateway, listener, socket_in


def test_containerd_starts_a_container_whose_first_connection_reaches_another_edge():
    with running([["e1", "e2"], ["e3"]], "auto") as lab:
        containers.make_folders_private(lab)
        containers.declare_the_manuals_network(lab)
        line = Section("docs/networks.md", "Podman and containerd").span("ctr run")
        # This machine need not have the controller for CPU shares, nor a snapshotter that works.
        line = replaced(line, "IMAGE", f"--cpu-shares 0 --rootfs {containers.ROOTFS}")
        with containers.daemon(lab, "containerd", "exec containerd", "ctr version"):
            for edge, family in (("e3", 0), ("e2", 1)):
                containers.check_first_connection(
                    lab,
                    lambda command: containers.shell(lab, f"{line} /bin/sh -c {shlex.quote(command)}"),
                    edge,
                    family,
                    is_idle=False,
                )


def test_a_container_reaches_the_outside_through_nat_and_is_reached_at_its_floating_ip():
    with running([["e1", "e2"]], "auto", gateways=["e2"]) as lab:
        containers.make_folders_private(lab)
        containers.declare_the_manuals_network(lab)
        apply(lab, network=[PUBLIC], router=[{"name": "r", "networks": ["web"], "external": "public"}])
        await_gateway(lab, "r")
        script = f"nc {BEYOND[0]} 7000 </dev/null; echo hello | timeout 30 nc -l -p 80"
        run = f"ctr run --rm --cni --cpu-shares 0 --rootfs {containers.ROOTFS} box /bin/sh -c '{script}'"
        with (
            containers.daemon(lab, "containerd", "exec containerd", "ctr version"),
            listener(lab, OUTSIDE, BEYOND[0], 7000) as server,
            ThreadPoolExecutor() as pool,
        ):
            container = pool.submit(containers.shell, lab, run)
            server.settimeout(60)
            accepted, (source, _) = server.accept()
            accepted.close()
            (port,) = [one["name"] for one in ports_of(lab, {"name": "web"}) if one["owner"]]
            floating = lab.ask("/floating-ips/create", name="f", network="public", port=port)["ip"]

            def greeting():
                with socket_in(lab, OUTSIDE, floating) as client:
                    client.connect((floating, 80))
                    return client.recv(9)

            assert (source, wait_for(greeting, "the container")) == ("203.0.113.2", b"hello\n")
            container.result()
        wait_for(lambda: not lab.status(route="/floating-ips")["floating_ips"][0]["port"], "the port to go")


def test_concurrent_calls_through_all_controllers_and_a_change_of_leader_give_no_address_twice():
    with running([["e1"], ["e2"]], flags=["--misses", "10"], controllers=["c1", "c2", "c3"], etcd=1) as lab:
        network, created, stop = new_network(lab, ["10.0.0.0/16"]), {}, threading.Event()
        attached = attach(lab, "e1", new_namespace(lab), "--network", network["name"])

        def create(caller):
            api = lab.api(lab.spec.controllers[caller % 3])
            for name in (f"p{caller}-{number}" for number in range(5000)):
                with contextlib.suppress(OSError):
                    created[name] = fetch(
                        api, "/ports/create", {"name": name, "network": network["name"]}, 90
                    )
                if stop.wait(0.02):
                    return

        with ThreadPoolExecutor(6) as pool:
            callers = [pool.submit(create, caller) for caller in range(6)]
            try:
                wait_for(lambda: len(created) > 50, "ports")
                with lab.stop(lab.status()["leader"], "central"):
                    count = len(created)
                    wait_for(lambda: len(created) > count + 50, "ports from the next leader", 60)
            finally:
                stop.set()
            assert [caller.result() for caller in callers] == [None] * 6
        lab.settle()
        attach(lab, "e2", new_namespace(lab), "--network", network["name"])
        ports = {port["name"]: port for port in ports_of(lab, network)}
        assert all(ports[name] == port for name, port in created.items()) and attached["port"] in ports
        assert len({port["ips"][0] for port in ports.values()}) == len(ports)
