from lazyctrl.edge.gateway.neighbors import MAX_NEIGHBORS, REFRESH, Neighbors
from lazyctrl.edge.outbox import Frame
from lazyctrl.wire.timers import Timers
from support.overlay_parts import ip, mac

HOP, HOST, FRAME = (9, ip(1)), (9, ip(2)), Frame(b"x", 9, 0)


class Wire:
    def __init__(self):
        self.timers, self.asked, self.done = Timers(), [], []
        self.neighbors = Neighbors(
            self.timers,
            lambda key, known: self.asked.append((key, known)),
            lambda held, can_go, _: self.done.extend(can_go for _ in held),
            lambda: None,
        )
        self.neighbors.pin([HOP], {9}, 0)

    def wait(self):
        while (now := self.timers.deadline()) is not None:
            self.timers.expire(now)


def test_frames_wait_for_an_answer_and_nothing_is_learned_unasked():
    wire = Wire()
    wire.neighbors.heard(HOST, mac(7), 0)
    for _ in range(2):
        wire.neighbors.hold(HOST, 1, FRAME, 0)
    wire.neighbors.heard(HOST, b"\xff" * 6, 0)
    assert (wire.asked, wire.done) == ([(HOST, None)], [])
    wire.neighbors.heard(HOST, mac(2), 0)
    assert (wire.done, list(wire.neighbors.known())) == ([True, True], [(HOST, mac(2), False)])


def test_a_silent_neighbour_is_forgotten_and_a_silent_next_hop_is_kept():
    wire = Wire()
    wire.neighbors.hold(HOST, 1, FRAME, 0)
    for number, key in enumerate((HOP, HOST), 1):
        wire.neighbors.heard(key, mac(number), 0)
    wire.wait()
    wire.neighbors.refresh(REFRESH)
    wire.neighbors.hold((9, ip(3)), 1, FRAME, REFRESH)
    wire.wait()
    assert {(HOST, mac(2)), (HOP, None)} < set(wire.asked)
    assert (wire.done, list(wire.neighbors.known())) == ([True, False], [(HOP, mac(1), True)])


def test_a_router_that_scans_leaves_another_room():
    wire = Wire()
    for number in range(10, MAX_NEIGHBORS + 20):
        wire.neighbors.hold((9, number.to_bytes(4)), 1, FRAME, 0)
    wire.neighbors.hold(HOST, 2, FRAME, 0)
    assert (len(wire.asked), wire.asked[-1]) == (MAX_NEIGHBORS + 1, (HOST, None))
