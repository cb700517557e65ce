import random

import pybloom_live
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyctrl.bloom import MAX_BYTES, BloomFilter, GroupFib, hashes_of, ip_key, mac_key

keys = st.sets(st.binary(min_size=1, max_size=20), max_size=60)


@given(keys, st.floats(0.01, 64))
def test_every_added_key_matches_after_a_round_trip(added, bits_per_key):
    bloom = BloomFilter.decode(BloomFilter.of(added, bits_per_key).encode())
    assert all(key in bloom for key in added)


@given(st.binary(max_size=40))
def test_decoding_refuses_or_round_trips(data):
    try:
        bloom = BloomFilter.decode(data)
    except ValueError:
        assert len(data) < 3 or data[0] != 1 or not 1 <= data[1] <= 32
    else:
        assert bloom.encode() == data


def test_hashes_are_plain_murmur3():
    assert hashes_of(b"", 2) == [0, 0x514E28B7]


def test_a_newer_encoding_is_named():
    with pytest.raises(ValueError, match="encoding 2 is unknown"):
        BloomFilter.decode(b"\x02\x10\x00")


def test_a_filter_follows_its_keys_in_size_up_to_one_message():
    sizes = [len(BloomFilter.of([n.to_bytes(4) for n in range(count)]).bits) for count in (0, 8, 48, 20_000)]
    assert sizes == [1, 28, 168, MAX_BYTES]


def test_tenants_and_kinds_of_address_never_share_a_key():
    made = [mac_key(1, bytes(6)), mac_key(2, bytes(6)), ip_key(1, bytes(4)), ip_key(1, bytes(16))]
    assert len(set(made)) == 4
    assert {len(key) for key in made} == {20}


def test_45_peers_of_24_hosts_take_a_tenth_of_the_papers_bytes_at_its_error_rate():
    rng = random.Random(1)
    held = {
        peer: [key for _ in range(24) for key in (mac_key(7, rng.randbytes(6)), ip_key(7, rng.randbytes(4)))]
        for peer in range(45)
    }
    gfib = GroupFib({peer: BloomFilter.of(its) for peer, its in held.items()})
    wrong = sum(bool(gfib.lookup(mac_key(8, rng.randbytes(6)))) for _ in range(50_000))
    assert all(peer in gfib.lookup(key) for peer, its in held.items() for key in its)
    assert gfib.size() <= 9216
    assert wrong / 50_000 <= 0.001
    assert gfib.false_positive_rate() <= 0.001


def test_errors_match_an_independent_filter_of_the_same_size_and_the_estimate():
    rng = random.Random(2)
    added = [rng.randbytes(20) for _ in range(1000)]
    oracle = pybloom_live.BloomFilter(1000, 0.02)
    for key in added:
        oracle.add(key)
    ours = BloomFilter.of(added, oracle.num_bits / 1000)
    others = [rng.randbytes(20) for _ in range(20_000)]
    rate = sum(key in ours for key in others) / len(others)
    assert rate == pytest.approx(sum(key in oracle for key in others) / len(others), rel=0.3)
    assert rate == pytest.approx(ours.false_positive_rate(), rel=0.2)
