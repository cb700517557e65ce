import pytest
from hypothesis import given, settings

from lazyctrl.edge import signals as s
from support.damage import any_bytes
from support.overlay_parts import mac

# Later releases must go on reading these bytes, so they are never written anew.
VERSION_1 = [
    (s.Probe(), "024c43000002024c4300000088b5010c81a474797065a550726f6265"),
    (
        s.WhoHas(7, mac(1)),
        "024c43000001024c4300000088b5012183a474797065a657686f486173a674656e616e7407a36d6163c406020000000001",
    ),
    (
        s.Has(7, mac(1), True),
        "024c43000001024c4300000088b5012484a474797065a3486173a674656e616e7407a36d6163c406020000000001a46865"
        "7265c3",
    ),
    (
        s.Claim(7, mac(1), False),
        "024c43000001024c4300000088b5012884a474797065a5436c61696da674656e616e7407a36d6163c406020000000001a6"
        "616374697665c2",
    ),
    (
        s.Join(7, True),
        "024c43000001024c4300000088b5011b83a474797065a44a6f696ea674656e616e7407a6616e73776572c3",
    ),
    (
        s.Holds(5, 9),
        "024c43000001024c4300000088b5011d83a474797065a5486f6c6473a776657273696f6e05a664696765737409",
    ),
    (s.Carry(3), "024c43000001024c4300000088b5011282a474797065a54361727279a46564676503"),
    (s.Offer(3), "024c43000001024c4300000088b5011282a474797065a54f66666572a46564676503"),
    (s.Accept(3), "024c43000001024c4300000088b5011382a474797065a6416363657074a46564676503"),
    (s.Carried(3), "024c43000001024c4300000088b5011482a474797065a743617272696564a46564676503"),
]


@pytest.mark.parametrize(("signal", "frozen"), VERSION_1, ids=[type(one).__name__ for one, _ in VERSION_1])
def test_a_signal_of_version_1_keeps_its_bytes_and_survives_padding(signal, frozen):
    assert s.encode(signal) == bytes.fromhex(frozen)
    assert s.decode(bytes.fromhex(frozen) + bytes(30)) == signal


def test_what_a_later_release_sends_is_passed_over():
    data = s.encode(s.Probe())
    assert s.decode(data.replace(b"Probe", b"Ghost")) is None
    assert s.decode(data[:14] + b"\x02" + data[15:]) is None


def test_a_version_with_no_room_above_it_is_passed_over():
    assert s.decode(s.encode(s.Holds(2**64 - 1, 0))) is None


@settings(max_examples=300)
@given(any_bytes(*(bytes.fromhex(frozen) for _, frozen in VERSION_1)))
def test_any_bytes_are_a_signal_or_nothing(data):
    signal = s.decode(data)
    assert signal is None or s.decode(s.encode(signal)) == signal
