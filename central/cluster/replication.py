"""Copies the leader's C-LIB and groups to the others, directly, so that it goes on while etcd is down."""

from collections.abc import Iterator

from ...wire.addresses import pack_addresses, unpack_addresses
from ...wire.links import messages as m
from ..changes import Forgotten, JournalEntry
from ..core import Central
from ..group.groups import GroupsRecord
from .messages import Journal

_HOSTS_PER_MESSAGE = 5000


def snapshot(central: Central) -> Iterator[Journal]:
    yield Journal(
        pack_addresses(central.edges),
        (),
        tuple(central.edges.values()),
        (),
        central.groups.record(),
        tuple(central.revocations.keys),
    )
    reports: list[m.Report] = []
    for edge in central.clib.replicas:
        reports.append(central.clib.complete_report(edge))
        if sum(len(report.hosts) + 1 for report in reports) > _HOSTS_PER_MESSAGE:
            yield Journal(reports=tuple(reports))
            reports = []
    yield Journal(reports=tuple(reports))


def changes(central: Central, groups: GroupsRecord | None) -> Iterator[Journal]:
    """Empties the journal."""
    for entry in central.changes.take_journal():
        if isinstance(entry, m.Report):
            yield Journal(reports=(entry,))
        elif isinstance(entry, m.Revoked):
            yield Journal(revoked=entry.keys)
        else:
            yield (
                Journal(identities=(entry,))
                if isinstance(entry, m.Identity)
                else Journal(forgotten=(entry.edge,))
            )
    if groups is not None:
        yield Journal(groups=groups)


def follow(central: Central, journal: Journal) -> bool:
    """Returns False at a gap."""
    gone = () if journal.keep_only is None else central.edges.keys() - unpack_addresses(journal.keep_only)
    entries: tuple[JournalEntry, ...] = (
        *map(Forgotten, (*gone, *journal.forgotten)),
        *journal.identities,
        *journal.reports,
        m.Revoked(journal.revoked),
    )
    whole = all([central.mirror(entry) for entry in entries])  # noqa: C419  (all must be applied)
    if journal.groups is not None:
        central.assigner.mirror(journal.groups.groups, journal.groups.guests)
    return whole
