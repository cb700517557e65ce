import numpy as np
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from lazyctrl.lab.replay.tally import first_packets, flaws, is_flawless, tally
from lazyctrl.lab.replay.wire import Log, flow_frames
from lazyctrl.lab.replay.worker import DAMAGED
from lazyctrl.wire.frames import connection

MS = 10**6


def counted(sent, arrivals, overflows=0):
    log = Log(np.array(sent) * MS, np.array(arrivals, np.int64).reshape(-1, 3) * [1, 1, MS], 0, overflows)
    return tally(log, np.ones(len(sent), np.int64), {"even": np.arange(len(sent)) % 2 == 0})


def test_each_kind_of_fault_is_told_apart():
    counts = counted([1, 2, 3, 4, 5, 0], [(0, 1, 3), (1, 1, 8), (0, 1, 90), (2, 0, 4), (3, DAMAGED, 5)])
    keys = "sent", "delivered", "lost", "duplicated", "misdelivered", "unsent"
    assert [counts[key] for key in keys] == [5, 2, 3, 1, 2, 1]
    assert counts["latency_ms"]["all"]["median"] == 4
    assert counts["latency_ms"]["even"] == {"packets": 1, "median": 2, "p90": 2, "p99": 2}


def test_only_one_arrival_for_each_frame_is_flawless():
    assert is_flawless(counted([1], [(0, 1, 2)]))
    for arrivals in ([], [(0, 1, 2), (0, 1, 3)], [(0, 1, 2), (0, 0, 3)]):
        assert not is_flawless(counted([1], arrivals))
    assert not is_flawless(counted([1, 0], [(0, 1, 2)]))


def test_drops_in_the_receivers_own_socket_are_not_blamed_on_the_network():
    counts = counted([1, 2, 3], [(0, 1, 2)], overflows=2)
    assert (counts["lost"], counts["receiver_drops"], is_flawless(counts)) == (0, 2, False)


def test_a_packet_is_first_on_a_new_route_and_after_an_idle_timeout():
    routes, seconds = np.array([7, 8, 7, 7, 8]), np.array([0, 1, 4, 8, 9])
    assert first_packets(routes, seconds * 10**9, 5).tolist() == [True, True, False, False, True]


def test_every_flow_is_a_connection_of_its_own_and_a_frame_as_scapy_builds_it():
    count = 60_000
    frames = flow_frames(np.arange(count) % 2, np.full(count, 300))
    assert len({connection(frame.tobytes()) for frame in frames}) == count
    expected = (
        Ether(src="02:00:00:00:00:02", dst="02:00:00:00:01:2d")
        / IP(src="10.0.0.2", dst="10.0.1.45")
        / UDP(sport=19_999, dport=10_001, chksum=0)
        / (count - 1).to_bytes(22)
    )
    assert frames[-1].tobytes() == bytes(expected)


def test_each_flow_that_did_not_arrive_once_is_named_with_where_it_came():
    arrivals = np.array([(0, 1, 3), (1, 1, 8), (1, 1, 9), (2, 0, 4), (3, 1, 5), (3, DAMAGED, 6)])
    log = Log(np.array([1, 2, 3, 4, 5, 0]) * 10**9, arrivals)
    assert flaws(log, np.ones(6, np.int64)) == [(1, 1, [1, 1]), (2, 2, [0]), (3, 3, [1, DAMAGED]), (4, 4, [])]
