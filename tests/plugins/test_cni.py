"""What `lazyctrl-cni` says before it touches a device. tests/overlay/networks has the rest."""

import json

import pytest
from hypothesis import given

from lazyctrl.plugins import devices
from lazyctrl.plugins.cni import respond
from support.damage import any_bytes

CONFIG = {"cniVersion": "1.0.0", "name": "web", "type": "lazyctrl-cni", "network": "web"}
ADD = {"CNI_COMMAND": "ADD", "CNI_CONTAINERID": "c1", "CNI_IFNAME": "eth0", "CNI_NETNS": "/nonexistent"}


@pytest.mark.parametrize("data", [b"", b'{"cniVersion": "1.0.0"}'])
def test_version_lists_what_it_speaks(data):
    answer, status = respond({"CNI_COMMAND": "VERSION"}, data)
    assert (status, answer["cniVersion"]) == (0, "1.0.0") and {"0.4.0", "1.0.0"} <= set(
        answer["supportedVersions"]
    )


@pytest.mark.parametrize(
    ("environment", "config", "code", "cause"),
    [
        ({}, {"cniVersion": "2.0.0"}, 1, "2.0.0"),
        ({"CNI_COMMAND": "CHECK"}, {"cniVersion": "0.3.1"}, 1, "no CHECK"),
        ({}, {"ipam": {"type": "host-local"}}, 2, "host-local"),
        ({}, {}, 3, "no network namespace"),
        ({"CNI_COMMAND": "GC"}, {}, 4, "CNI_COMMAND"),
        ({"CNI_CONTAINERID": ""}, {}, 4, "CNI_CONTAINERID is not set"),
        ({"CNI_CONTAINERID": "../x"}, {}, 4, "CNI_CONTAINERID"),
        ({"CNI_IFNAME": "eth0; reboot"}, {}, 4, "CNI_IFNAME"),
        ({"CNI_IFNAME": "eth%d"}, {}, 4, "CNI_IFNAME"),
        ({"CNI_NETNS": __file__}, {}, 4, "not a network namespace"),
        ({"CNI_NETNS": "/proc/self/ns/net"}, {}, 4, "own network namespace"),
        ({}, b"{", 6, "not JSON"),
        ({}, b"[]", 6, "not a JSON object"),
        ({}, {"network": ""}, 7, '"network"'),
        ({}, {"network": 5}, 7, "network"),
    ],
)
def test_each_fault_has_the_specifications_code(environment, config, code, cause):
    answer, status = respond(
        ADD | environment, config if isinstance(config, bytes) else json.dumps(CONFIG | config).encode()
    )
    assert (status, answer["code"]) == (1, code) and cause in answer["msg"]


@given(
    any_bytes(
        json.dumps(CONFIG | {"prevResult": {"ips": []}, "runtimeConfig": {"ips": ["10.1.0.5"]}}).encode()
    )
)
def test_any_configuration_gets_an_error_that_a_runtime_can_read(data):
    answer, status = respond(ADD, data)
    assert status == 1 and json.loads(json.dumps(answer)).keys() == {"cniVersion", "code", "msg"}


@pytest.mark.parametrize("owner", ["", "$(reboot) /../é\udcff" * 99])
def test_no_text_of_a_users_gets_into_a_devices_name(owner):
    name = devices.device_for(owner, owner)
    assert len(name) == 15 and name.isascii() and name.isalnum()
