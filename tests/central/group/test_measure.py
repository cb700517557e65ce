from lazyctrl.central.group.measure import Measurements


def test_flows_stay_in_the_matrix_for_one_to_two_windows():
    measurements = Measurements(window=10)
    measurements.tick(0, 0)
    measurements.add({1: {2: 3}}, local=True)
    measurements.add({1: {2: 1}}, local=False)
    seen = []
    for now in (9, 10, 19, 20):
        measurements.tick(0, now)
        seen.append(measurements.matrix()[1, 2])
    assert seen == [4, 4, 4, 0]
    assert (measurements.local_flows, measurements.central_flows) == (3, 1)


def test_the_load_is_that_of_the_last_seconds():
    measurements = Measurements(window=120)
    assert measurements.load() == 0
    for now in range(60):
        measurements.tick(1000 * min(now, 30) + 5 * now, now)
    assert measurements.load() == 5
