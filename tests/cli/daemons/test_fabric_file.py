import pytest

from lazyctrl.cli.daemons.fabric_file import read_fabric
from lazyctrl.sim.flowsets.experiment import Experiment

GOOD = {
    "kind": '"leaf-spine"',
    "spines": "2",
    "edges": '["a", "b"]',
    "network": '"10.9.0.0/24"',
    "mbps": "10",
}


def read(tmp_path, encoding="utf-8", **changes):
    path = tmp_path / "fabric.toml"
    lines = (f"{key} = {value}\r\n" for key, value in (GOOD | changes).items() if value)
    path.write_bytes("".join(lines).encode(encoding))
    return read_fabric(str(path))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_fabric_reads_however_it_was_saved(tmp_path, encoding):
    config = read(tmp_path, encoding, redundancy="1", power_hook="\"/bin/power 'rack 1'\"")
    assert config.fabric.links == {(edge, spine): 1e7 for spine in ("s0", "s1") for edge in "ab"}
    assert (config.subnet.redundancy, config.hook) == (1, ("/bin/power", "rack 1"))


def test_the_simulator_has_the_defaults_of_a_real_fabric(tmp_path):
    config, simulated = read(tmp_path), Experiment()
    assert (config.flow_sets, config.subnet, config.model) == (
        simulated.policy,
        simulated.sizing,
        simulated.power,
    )


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"kind": '"fat-tree"'}, "a fat-tree takes k"),
        ({"kind": '"fat-tree"', "k": "4", "spines": ""}, "has 8 edges, but 2 are named"),
        ({"network": '"10.9.0.0/30"'}, "needs a network of /29"),
        ({"flow_sets": "40"}, "hashes evenly"),
        ({"margin": "1.5"}, "the margin must be"),
        ({"relief": "5"}, "the relief must be"),
        ({"mbps": "0"}, "above zero"),
        ({"edges": '["a", "a"]'}, "a name of its own"),
        ({"spine": "2"}, "unknown field `spine`"),
    ],
)
def test_a_wrong_fabric_is_refused_with_the_cause(tmp_path, changes, cause):
    with pytest.raises(ValueError, match=f"fabric.toml: .*{cause}"):
        read(tmp_path, **changes)
