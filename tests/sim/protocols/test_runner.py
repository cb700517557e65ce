import pytest

from lazyctrl.central.group.config_pusher import ConfigPusher
from lazyctrl.central.group.guests import Guests
from lazyctrl.central.hosts.clib import Clib
from lazyctrl.central.links.bridges import Bridges
from lazyctrl.edge.failover.detours import Detours
from lazyctrl.edge.group.designated import Designated
from lazyctrl.edge.links.mesh import Mesh
from lazyctrl.sim.protocols.runner import main, simulate


@pytest.mark.parametrize("seed", range(30))
def test_every_view_equals_the_truth_after_healing(seed):
    outcome = simulate(seed)
    assert outcome.problem is None, "\n".join(outcome.story)


def test_a_seed_repeats_exactly():
    assert simulate(3) == simulate(3) != simulate(4)


@pytest.mark.parametrize(
    ("part", "method", "complaint"),
    [
        (Designated, "unsubscribe", "subscribers"),
        (Guests, "settle from_agent", "adverts"),
        (ConfigPusher, "_send_tenants", "tenants' edges"),
        (Clib, "_bind", "IPs"),
        (Detours, "end", "troubles"),
        (Mesh, "carry_out", "failures"),
        (Bridges, "bind", "down"),
    ],
)
def test_a_broken_protocol_is_found_out(monkeypatch, part, method, complaint):
    for name in method.split():
        monkeypatch.setattr(part, name, lambda *_: None)
    monkeypatch.setattr("lazyctrl.sim.protocols.runner.PATIENCE", 5.0)
    assert any(complaint in (simulate(seed).problem or "") for seed in range(30))


def test_the_command_counts_the_seeds_that_converged(capsys):
    assert main(["--seeds", "2"]) == 0
    assert "2 of 2 seeds converged" in capsys.readouterr().out
