"""What etcd holds of a cluster. docs/formats.md has the keys."""

from ...wire.links.messages import Address, Count, Name, Record

_ADDRESS_BITS = 32


class Member(Record, frozen=True):
    address: Address
    hears: tuple[Name, ...] = ()  # the other controllers


class Leader(Record, frozen=True):
    controller: Name
    term: Count


class Master(Record, frozen=True):
    controller: Name
    epoch: Count  # the OpenFlow generation id
    alone: bool = False  # it was moved without its group, and stays apart
    by: str = ""  # who decided so, and why


class Choice(Record, frozen=True):
    policy: str


def after(number: int, address: int) -> int:
    """The next term or epoch, for the controller at this address. No other controller can have the same."""
    return (number >> _ADDRESS_BITS) + 1 << _ADDRESS_BITS | address


def owner_of(number: int) -> int:
    """That address. For a number that an earlier release has made it is nobody's."""
    return number & (1 << _ADDRESS_BITS) - 1
