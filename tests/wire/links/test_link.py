import contextlib

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lazyctrl.wire.errors import ProtocolError
from lazyctrl.wire.links import link
from lazyctrl.wire.links import messages as m
from lazyctrl.wire.links.link import MAX_FRAME, Framer, Link, encode
from support.damage import any_bytes
from support.overlay_parts import identity, ip, mac
from support.transport import Transport

ADVERT = m.Advert(1, 5, b"\x01\x02\x81", (7,))
REPORT = m.Report(ADVERT, 6, 5, (m.Host(7, mac(1), (ip(1),), False),), ((7, mac(2)),))
SETTINGS = m.Settings(
    "normal", "flow", policy=(m.Policy("deny", 7, "10.0.0.0/8"),), excluded=frozenset({m.Exclusion(7)})
)
# Later releases must go on reading these bytes, so they are never written anew.
VERSION_1 = [
    (
        REPORT,
        "0100008986a474797065a65265706f7274a661647665727484a46564676501a776657273696f6e05a666696c746572c4"
        "03010281a774656e616e74739107a776657273696f6e06a573696e636505a5686f7374739184a674656e616e7407a36d"
        "6163c406020000000001a369707391c4040a000001a6616374697665c2a4676f6e65919207c406020000000002",
    ),
    (
        m.Hello(identity(1, capacity=45), 2),
        "0100005a83a474797065a548656c6c6fa86964656e7469747985a46e616d65a26531a76164647265737301a36d6163c4"
        "06020000000001ab64617461706174685f6964c4080000000000000001a863617061636974792da572656c617902",
    ),
    (
        m.State((m.Report(ADVERT, 6, None),), {1: {2: 3}}),
        "0100006a83a474797065a55374617465a77265706f7274739184a474797065a65265706f7274a661647665727484a465"
        "64676501a776657273696f6e05a666696c746572c403010281a774656e616e74739107a776657273696f6e06a573696e"
        "6365c0a5666c6f77738101810203",
    ),
    (
        m.EdgeKeepAlive(6, 1, True, True, 0.5, (2,), (3,), {3: 4}),
        "0100006b89a474797065a64865616c7468a776657273696f6e06aa64657369676e6174656401a57265616479c3ab7377"
        "697463685f646f776ec3a87072657373757265cb3fe0000000000000a7756e68656172649102ab756e72656163686162"
        "6c659103a76465746f757273810304",
    ),
    (m.Welcome(6), "0100001782a474797065a757656c636f6d65a776657273696f6e06"),
    (m.Refusal("no", True), "0100001f83a474797065a75265667573616ca6726561736f6ea26e6fa566696e616cc3"),
    (
        m.Assignment(SETTINGS, (1, 2), (2,), (3,), (3,), {1: "é"}, (ADVERT,)),
        "010000ce88a474797065aa41737369676e6d656e74a873657474696e677384a46d6f6465a66e6f726d616ca572756c65"
        "73a4666c6f77a6706f6c6963799183a6616374696f6ea464656e79a674656e616e7407a3737263aa31302e302e302e30"
        "2f38a86578636c756465649181a674656e616e7407a567726f7570920102a472696e679102a66775657374739103a76f"
        "7574616765739103a56e616d65738101a2c3a9a7616476657274739184a46564676501a776657273696f6e05a666696c"
        "746572c403010281a774656e616e74739107",
    ),
    (
        m.Roster(ip(1), True),
        "0100002783a474797065a6526f73746572a9616464726573736573c4040a000001a8636f6d706c657465c3",
    ),
    (m.Tenants({7: ip(1)}), "0100001c82a474797065a754656e616e7473a565646765738107c4040a000001"),
    (m.Resync(), "0100000d81a474797065a6526573796e63"),
    (
        m.Evict(7, mac(1), 6),
        "0100002984a474797065a54576696374a674656e616e7407a36d6163c406020000000001a776657273696f6e06",
    ),
    (
        m.Flood(7, b"frame", 3),
        "0100002a84a474797065a5466c6f6f64a674656e616e7407a56672616d65c4056672616d65a7696e5f706f727403",
    ),
    (
        m.CentralKeepAlive(False, 0.5),
        "0100002883a474797065a550756c7365a86f70656e666c6f77c2a8696e74657276616ccb3fe0000000000000",
    ),
    (m.Greeting(1), "0100001582a474797065a84772656574696e67a46564676501"),
    (m.PeerKeepAlive(False), "0100001982a474797065a94b656570416c697665a763656e7472616cc2"),
    (
        m.Subscribe(ADVERT, True),
        "0100004983a474797065a9537562736372696265a661647665727484a46564676501a776657273696f6e05a666696c74"
        "6572c403010281a774656e616e74739107aa64657369676e61746564c3",
    ),
    (m.Unsubscribe(), "0100001281a474797065ab556e737562736372696265"),
    (
        m.Update(ADVERT, True),
        "0100004383a474797065a6557064617465a661647665727484a46564676501a776657273696f6e05a666696c746572c4"
        "03010281a774656e616e74739107a7636f6e6669726dc3",
    ),
    (
        m.Adverts((ADVERT,), True),
        "0100004683a474797065a741647665727473a7616476657274739184a46564676501a776657273696f6e05a666696c74"
        "6572c403010281a774656e616e74739107a7636f6e6669726dc3",
    ),
    (m.Applied(1, 5), "0100001d83a474797065a74170706c696564a46564676501a776657273696f6e05"),
    (m.Spread(5), "0100001682a474797065a6537072656164a776657273696f6e05"),
    (m.HeldGuests({1: 5}), "0100001d82a474797065aa48656c64477565737473a876657273696f6e73810105"),
    (
        m.GuestFilters((ADVERT,), (2,), True, {1: "e1"}),
        "0100005d85a474797065ac477565737446696c74657273a7616476657274739184a46564676501a776657273696f6e05"
        "a666696c746572c403010281a774656e616e74739107a764726f707065649102a461736b73c3a56e616d65738101a265"
        "31",
    ),
    (
        m.GuestUpdate(ADVERT, (2, 3)),
        "0100004a83a474797065ab4775657374557064617465a661647665727484a46564676501a776657273696f6e05a66669"
        "6c746572c403010281a774656e616e74739107a7686f6c64657273920203",
    ),
    (
        m.CentralKeepAlive(urgent=True, is_answer=True, report_pace=2.0),
        "0100003484a474797065a550756c7365a6757267656e74c3a969735f616e73776572c3ab7265706f72745f70616365cb"
        "4000000000000000",
    ),
    (
        m.EdgeKeepAlive(doubted=(2,), guests=7, asks=True),
        "0100002584a474797065a64865616c7468a7646f75627465649102a667756573747307a461736b73c3",
    ),
    (
        m.Welcome(6, 5.0, b"key"),
        "0100002f84a474797065a757656c636f6d65a776657273696f6e06a57175696574cb4014000000000000a36b6579c403"
        "6b6579",
    ),
    (m.Greeting(1, 1), "0100001f83a474797065a84772656574696e67a46564676501a87265766973696f6e01"),
]
MESSAGES = [message for message, _ in VERSION_1]


def frame(body):
    return b"\x01" + len(body).to_bytes(3) + body


def read(data):
    framer = Framer()
    framer.unread += data
    return list(iter(framer.next, None))


def connect():
    received = []
    return Transport(Link(lambda _, message: received.append(message), lambda _: None)), received


@pytest.mark.parametrize(("message", "frozen"), VERSION_1, ids=[type(one).__name__ for one in MESSAGES])
def test_a_message_of_version_1_keeps_its_bytes(message, frozen):
    assert read(bytes.fromhex(frozen)) == [message]
    assert encode(message) == bytes.fromhex(frozen)


@given(st.lists(st.sampled_from(MESSAGES), max_size=6), st.lists(st.integers(0, 2000)))
def test_messages_come_in_order_wherever_the_stream_is_split(messages, cuts):
    transport, received = connect()
    transport.feed(b"".join(map(encode, messages)), cuts)
    assert received == messages


def test_the_kinds_and_fields_of_a_later_release_are_passed_over():
    later = [{"type": "Teleport", "to": [1, {}]}, {"type": "Welcome", "version": 4, "colour": ["red"]}]
    assert read(b"".join(frame(msgspec.msgpack.encode(one)) for one in later)) == [m.Welcome(4)]


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"\x02\0\0\x01", "link protocol 2 is unknown"),
        (b"GET / HTTP/1.1\r\n", "link protocol 71 is unknown"),
        (b"\x01" + (MAX_FRAME + 1).to_bytes(3), "over the limit"),
        (frame(b""), "malformed"),
        (frame(b"\xc1"), "malformed"),
        (frame(b"\x82\xa4type\xa6Resync\xa1x" + b"\x91" * 100_000), "malformed"),
        (frame(msgspec.msgpack.encode({"version": 1})), "malformed"),
        (encode(m.Welcome(-1)), "version"),
        (encode(m.Evict(2**24, mac(1), 1)), "tenant"),
        (encode(m.Evict(1, b"short", 1)), "mac"),
        (encode(m.Hello(msgspec.structs.replace(identity(1), name="two\nlines"))), "name"),
        (encode(m.Update(ADVERT)).replace(ADVERT.filter, b"\x09\x02\x81"), "filter encoding 9"),
        (encode(m.Update(ADVERT)).replace(ADVERT.filter, b"\x01\x00\x81"), "hashes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_frame_is_refused_with_its_reason_and_nothing_after_it_is_read(data, reason):
    transport, received = connect()
    transport.feed(encode(m.Resync()) + data + encode(m.Welcome()))
    (refusal,) = read(transport.written)
    assert reason in refusal.reason
    assert transport.closed
    assert received == [m.Resync()]


@settings(max_examples=400)
@given(any_bytes(*(encode(message)[4:] for message in MESSAGES)))
def test_any_body_is_a_message_that_can_be_sent_on_or_a_protocol_error(body):
    with contextlib.suppress(ProtocolError):
        for message in read(frame(body)):
            assert encode(message)[0] == m.VERSION


def test_a_message_past_the_limit_is_not_sent():
    with pytest.raises(ValueError, match=r"a Flood of .* over the limit"):
        encode(m.Flood(1, bytes(MAX_FRAME)))


def test_a_link_whose_other_end_does_not_read_is_closed(monkeypatch):
    monkeypatch.setattr(link, "MAX_UNSENT", 1000)
    transport = Transport(sender := Link(lambda *_: None, lambda _: None))
    for _ in range(100):
        sender.send(REPORT)
    assert transport.closed
    assert len(transport.written) <= 1000 + len(encode(REPORT))
