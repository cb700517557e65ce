from lazyctrl.edge.kernel.devices import Seals


def test_a_device_is_sealed_again_when_it_is_made_anew_and_a_failure_is_named(tmp_path):
    setting = tmp_path / "ipv4/conf/tap0/rp_filter"
    setting.parent.mkdir(parents=True)
    seals, values = Seals(tmp_path), []
    for index in (5, 5, 6):
        setting.write_text("0\n")
        assert seals.keep({"tap0": index, "gone": 9}) == []
        values.append(setting.read_text())
    assert values == ["1", "0\n", "1"]
    (tmp_path / "ipv6/conf/tap0/disable_ipv6").mkdir(parents=True)
    (problem,) = seals.keep({"tap0": 7})
    assert "'tap0' can reach this machine's own network stack" in problem and "disable_ipv6" in problem
