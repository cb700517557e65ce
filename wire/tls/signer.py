"""Signs what a designated switch passes on, so that it cannot speak for a member."""

from pathlib import Path

import msgspec
from msgspec.structs import replace

from ..links.messages import Advert, Message, Sealed, State, Subscribe, Update


def _advert_text(advert: Advert) -> bytes:
    return b"advert" + msgspec.msgpack.encode((advert.edge, advert.version, advert.filter, advert.tenants))


def _state_text(sealed: Sealed) -> bytes:
    return b"state" + msgspec.msgpack.encode((sealed.edge, sealed.serial, sealed.body))


def unchecked(sealed: Sealed) -> State | None:
    """What it says, whoever has signed it."""
    try:
        return msgspec.msgpack.decode(sealed.body, type=State)
    except (ValueError, RecursionError):
        return None


class Signer:
    """This one, for plain links, signs nothing and believes everything."""

    signs = False
    public_key = b""

    def use_key(self, key_file: Path) -> None:
        """From now on."""

    def sign(self, text: bytes) -> bytes:
        return b""

    def verify(self, key: bytes, text: bytes, signature: bytes) -> bool:
        return True

    def next_serial(self) -> int:
        return 0

    def seal(self, edge: int, message: Message) -> Message:
        """A member's message as it must go to its designated switch."""
        if isinstance(message, Subscribe | Update) and not message.advert.signature:
            return replace(message, advert=self.signed(message.advert))
        if isinstance(message, State) and not message.sealed:
            draft = Sealed(edge, self.next_serial(), msgspec.msgpack.encode(message))
            return State(sealed=(replace(draft, signature=self.sign(_state_text(draft))),))
        return message

    def signed(self, advert: Advert) -> Advert:
        return replace(advert, signature=self.sign(_advert_text(advert)))

    def is_genuine(self, advert: Advert, key: bytes) -> bool:
        return self.verify(key, _advert_text(advert), advert.signature)

    def unseal(self, sealed: Sealed, key: bytes) -> State | None:
        return unchecked(sealed) if self.verify(key, _state_text(sealed), sealed.signature) else None
