import itertools
import random

from lazyctrl.edge.failover.detours import LEASE_TICKS, Detours, Leg
from lazyctrl.edge.outbox import Outbox
from support.overlay_parts import drain


class Mesh:
    def __init__(self, size, cut):
        self.cut = {frozenset(pair) for pair in cut}
        self.outboxes = {edge: Outbox() for edge in range(1, size + 1)}
        self.edges = {edge: Detours(outbox) for edge, outbox in self.outboxes.items()}
        self.announced_dead = set()
        self.rng = random.Random(0)

    def works(self, one, other):
        return one in self.edges and other in self.edges and frozenset((one, other)) not in self.cut

    def run(self, ticks, loss=0.0):
        for _ in range(ticks):
            for edge, detours in self.edges.items():
                healthy = [other for other in self.outboxes if other != edge and self.works(edge, other)]
                cut = sorted(self.outboxes.keys() - {edge, *healthy} - self.announced_dead)
                for other in healthy:
                    detours.end(other)
                detours.tick(cut, healthy, cut)
            while busy := [edge for edge, outbox in self.outboxes.items() if outbox.datagrams]:
                sender = self.rng.choice(busy)
                for signal, (target,), _ in drain(self.outboxes[sender].datagrams):
                    if self.works(sender, target) and self.rng.random() >= loss:
                        self.edges[target].signal(sender, signal)

    def carries(self, source, target):
        via = self.edges[source].via.get(target)
        return (
            self.works(source, via)
            and self.works(via, target)
            and self.edges[via].legs.get(source) == Leg(target, onward=True)
            and self.edges[target].legs.get(via) == Leg(source, onward=False)
        )


def test_a_cut_is_bridged_both_ways_in_one_tick():
    mesh = Mesh(3, [(1, 2)])
    mesh.run(1)
    assert mesh.carries(1, 2) and mesh.carries(2, 1)


def test_a_detour_lasts_past_its_lease_without_a_change_of_rules():
    mesh = Mesh(4, [(1, 2)])
    mesh.run(2 * LEASE_TICKS)
    for detours in mesh.edges.values():
        detours.changed = False
    mesh.run(2 * LEASE_TICKS)
    assert mesh.carries(1, 2) and mesh.edges[1].confirmed() == mesh.edges[1].via
    assert not any(detours.changed for detours in mesh.edges.values())


def test_another_edge_takes_over_when_the_middle_one_dies():
    mesh = Mesh(4, [(1, 2)])
    mesh.run(5)
    middle = mesh.edges[1].via[2]
    del mesh.edges[middle]
    mesh.announced_dead.add(middle)
    mesh.run(8)
    assert mesh.carries(1, 2) and mesh.carries(2, 1)


def test_a_detour_to_an_edge_that_has_died_is_no_sign_of_life_and_goes_in_the_end():
    mesh = Mesh(3, [(1, 2)])
    mesh.run(5)
    del mesh.edges[2]
    mesh.run(10)
    assert mesh.edges[1].confirmed() == {}
    mesh.announced_dead.add(2)
    mesh.run(2 * LEASE_TICKS)
    assert not any(detours.via or detours.legs for detours in mesh.edges.values())


def test_two_cuts_are_bridged_after_any_loss_and_nothing_is_left_after_healing():
    for seed in range(40):
        rng = random.Random(seed)
        cut = rng.sample(list(itertools.combinations(range(1, 7), 2)), 2)
        mesh = Mesh(6, cut)
        mesh.rng = rng
        mesh.run(10, loss=0.3)
        mesh.run(20)
        assert all(mesh.carries(one, other) and mesh.carries(other, one) for one, other in cut), seed
        mesh.cut.clear()
        mesh.run(LEASE_TICKS + 2)
        assert not any(detours.via or detours.legs for detours in mesh.edges.values()), seed
