from lazyctrl.edge.fabric.route_probes import MISSES, TRIAL_MISSES, RouteProbes

PATH = "e2", "c0"


def rounds_until_dead(probes, egress_answers):
    for count in range(100):
        if probes.round({PATH})[0]:
            return count
        if egress_answers:
            probes.answered("e2", None)
    return None


def test_a_route_dies_after_a_few_misses_and_lives_again_at_its_first_answer():
    probes = RouteProbes()
    assert not probes.answered(*PATH)
    assert rounds_until_dead(probes, egress_answers=True) == MISSES
    assert probes.answered(*PATH)
    assert probes.dead == set()


def test_a_route_that_has_just_been_powered_gets_longer():
    assert rounds_until_dead(RouteProbes(), egress_answers=True) == TRIAL_MISSES


def test_a_silent_egress_switch_kills_no_route():
    probes = RouteProbes()
    probes.answered(*PATH)
    assert rounds_until_dead(probes, egress_answers=False) is None
