"""What each machine of the Vagrant lab is given, and the Vagrantfile."""

import json
import os
import subprocess
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.lab.lookup import attach
from lazyctrl.lab.vagrant.plan import Settings, machine_files, plan, read_settings
from lazyctrl.wire.tls.certificates import CONTROLLER, EDGE
from lazyctrl.wire.tls.security import Security

CHECKOUT = Path(__file__).resolve().parents[2]


def staged(folder, settings=""):
    (folder / "lab.toml").write_text(settings)
    return {one["name"]: Path(one["folder"]) for one in plan(folder, CHECKOUT)["machines"]}


def test_an_edges_certificate_fits_its_configuration(tmp_path):
    machines = staged(tmp_path)
    assert list(machines) == ["central", "e1", "e2", "e3"]
    central = tomllib.loads((machines.pop("central") / "etc/lazyctrl/central.toml").read_text())
    for folder in machines.values():
        config = tomllib.loads((folder / "etc/lazyctrl/edge.toml").read_text())
        assert Security(folder / "pki", EDGE).own.misfit(config["name"], config["tunnel-ip"]) is None
        assert config["central"] == [central["listen"]]


def test_no_machine_gets_a_key_but_its_own(tmp_path):
    folder = staged(tmp_path)["e1"]
    names = [name for _, _, files in os.walk(folder, followlinks=True) for name in files]
    assert "setup.cfg" in names
    assert [name for name in names if name.endswith(".key") or name == "key.pem"] == ["key.pem"]


def test_several_controllers_share_an_etcd_that_demands_certificates(tmp_path):
    machines = staged(tmp_path, "controllers = 3\nedges = 1")
    assert list(machines) == ["etcd1", "etcd2", "etcd3", "c1", "c2", "c3", "e1"]
    store = tomllib.loads((machines["c2"] / "etc/lazyctrl/central.toml").read_text())["store"]
    for number, endpoint in enumerate(store.removeprefix("etcd://").split(","), 1):
        member = machines[f"etcd{number}"]
        settings = set((member / "etc/default/etcd").read_text().splitlines())
        assert {f"ETCD_LISTEN_CLIENT_URLS=https://{endpoint}", "ETCD_CLIENT_CERT_AUTH=true"} <= settings
        assert f"ETCD_NAME=etcd{number}" in settings
        assert Security(member / "pki", CONTROLLER).own.addresses == {endpoint.partition(":")[0]}


def test_a_change_of_settings_keeps_the_certificates_and_drops_what_is_no_longer_wanted(tmp_path):
    (tmp_path / "wheels").mkdir()
    (tmp_path / "wheels/lazyctrl-1-py3-none-any.whl").touch()
    folder = staged(tmp_path, 'wheels = "wheels"')["e1"]
    certificate = (folder / "pki/cert.pem").read_bytes()
    assert (folder / "wheels").is_dir()
    staged(tmp_path, "hosts = 2")
    assert not (folder / "wheels").exists()
    assert (folder / "pki/cert.pem").read_bytes() == certificate
    assert len((folder / "etc/lazyctrl/hosts").read_text().splitlines()) == 2


@given(edges=st.integers(1, 64), controllers=st.integers(1, 9), hosts=st.integers(0, 3))
def test_every_machine_and_host_has_addresses_of_its_own(edges, controllers, hosts):
    spec = Settings(edges=edges, controllers=controllers, hosts=hosts).spec()
    files = [machine_files(spec, machine) for machine in spec.machines()]
    lines = [line for one in files for line in one["systemd/network/10-underlay.network"].splitlines()]
    assert len({line for line in lines if "Address=" in line}) == 2 * len(files)
    rows = [line.split() for one in files for line in one.get("lazyctrl/hosts", "").splitlines()]
    assert len({row[2] for row in rows}) == len({row[3] for row in rows}) == edges * hosts


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("egdes = 3", "egdes"),
        ("edges = 0", "edges"),
        ('edges = "3"', "edges"),
        ("edges = ", "line 1|end of document"),
        ('ovs = "nowhere"', "ovs-patches/build"),
        ('wheels = "nowhere"', "pip wheel"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, text, cause):
    (tmp_path / "lab.toml").write_text(text)
    with pytest.raises(ValueError, match=rf"lab\.toml: .*({cause})"):
        read_settings(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_saved_on_windows_read_the_same(tmp_path, encoding):
    (tmp_path / "lab.toml").write_bytes("edges = 5\r\n".encode(encoding))
    assert read_settings(tmp_path).edges == 5


def test_attaching_to_a_folder_without_a_lab_says_what_to_do(tmp_path):
    with pytest.raises(ValueError, match="vagrant up"):
        attach(f"vagrant:{tmp_path}")


@pytest.mark.parametrize(
    ("settings", "said"),
    [("controllers = 2\npatched = true\nemulate = true", "validated successfully"), ("egdes = 3", "egdes")],
)
def test_vagrant_validates_the_vagrantfile(tmp_path, require, settings, said):
    require("vagrant")
    (tmp_path / "Vagrantfile").symlink_to(CHECKOUT / "vagrant/Vagrantfile")
    (tmp_path / "lab.toml").write_text(settings)
    # Another project's machine, whose id starts with the name of one of the lab's.
    other = {"name": "other", "provider": "docker", "vagrantfile_path": str(tmp_path / "gone")}
    (index := tmp_path / "home/data/machine-index/index").parent.mkdir(parents=True)
    index.write_text(json.dumps({"version": 1, "machines": {"e1".ljust(32, "0"): other}}))
    environment = os.environ | {"VAGRANT_HOME": str(tmp_path / "home"), "VAGRANT_CHECKPOINT_DISABLE": "1"}
    done = subprocess.run(
        ["vagrant", "validate", "--ignore-provider"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    )
    assert said in done.stdout + done.stderr
    assert (done.returncode == 0) == ("success" in said)
