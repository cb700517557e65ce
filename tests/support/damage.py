from hypothesis import strategies as st


@st.composite
def damaged(draw, *samples):
    """A valid sample with a few spans replaced, which gets deeper into a parser than random bytes do."""
    data = draw(st.sampled_from(samples))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(data)))
        patch = draw(st.binary(max_size=2) | st.sampled_from([b"0", b"-", b"9" * 30, b"\xff"]))
        data = data[:at] + patch + data[at + draw(st.sampled_from([len(patch), len(patch), 0, 1, 9999])) :]
    return data


def any_bytes(*samples):
    return st.one_of(damaged(*samples), damaged(*samples), st.binary(max_size=120))
