"""What etcd holds of a cluster. docs/formats.md has the keys."""

from ...wire.links.messages import Address, Count, Name, Record


class Member(Record, frozen=True):
    address: Address


class Leader(Record, frozen=True):
    controller: Name
    term: Count


class Master(Record, frozen=True):
    controller: Name
    epoch: Count  # the OpenFlow generation id
    alone: bool = False  # it was moved without its group, and stays apart


class Choice(Record, frozen=True):
    policy: str
