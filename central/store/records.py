"""Central's state as records in a store. docs/formats.md describes them."""

from collections.abc import Mapping

import msgspec

from ...wire.links import messages as m
from ..changes import Unsaved
from ..core import Central
from ..group.groups import Groups, GroupsRecord
from .declared import read_log
from .store import MAX_BYTES, damaged

FORMAT = 1
PREFIX = "state/"
FIRST_KEYS = {"format": msgspec.json.encode(FORMAT)}  # without which a store that has others is damaged
_EDGE, _REVOKED = "edge/", "revoked"


class EdgeRecord(m.Record, frozen=True):
    identity: m.Identity
    report: m.Report

    def __post_init__(self) -> None:
        if self.report.since is not None or self.report.advert.edge != self.identity.address:
            raise ValueError(f"{self.identity.name} has no complete report of its own")


class Records:
    """Decodes what a store holds, or raises ValueError."""

    def __init__(self, stored: Mapping[str, bytes], store: object) -> None:
        try:
            found = msgspec.json.decode(stored["format"], type=int) if stored else FORMAT
            if found == FORMAT:
                self.groups = msgspec.json.decode(stored.get("groups", b"{}"), type=GroupsRecord)
                self.revoked = msgspec.json.decode(stored.get(_REVOKED, b"[]"), type=tuple[bytes, ...])
                read_log(stored)  # only to check it: whoever leads reads it anew
                self.edges = [
                    msgspec.json.decode(value, type=EdgeRecord)
                    for key, value in sorted(stored.items())
                    if key.startswith(_EDGE)
                ]
        except (KeyError, ValueError, RecursionError) as error:
            raise ValueError(damaged(store, f"bad record: {error}")) from None
        if found != FORMAT:
            raise ValueError(f"{store} has format {found}, and this release reads {FORMAT}: upgrade LazyCtrl")

    def starting_groups(self, given: GroupsRecord | None, static: bool) -> Groups:
        """The stored groups, unless the operator has given other starting groups than last time."""
        if given is not None and (static or given.origin != self.groups.origin):
            self.groups = given
        return Groups(self.groups.groups, self.groups.guests)

    def changes(self, central: Central, unsaved: Unsaved) -> dict[str, bytes | None]:
        changes: dict[str, bytes | None] = dict(FIRST_KEYS)
        for name in unsaved.edges:
            identity = central.edges.by_name.get(name)
            if identity is None or identity.address not in central.clib.replicas:
                changes[_EDGE + name] = None
            else:
                report = central.clib.complete_report(identity.address)
                changes[_EDGE + name] = msgspec.json.encode(EdgeRecord(identity, report))
                if len(changes[_EDGE + name] or b"") > MAX_BYTES:  # the edge will report its hosts again
                    bare = msgspec.structs.replace(report, version=0, hosts=())
                    changes[_EDGE + name] = msgspec.json.encode(EdgeRecord(identity, bare))
        if unsaved.groups:
            changes["groups"] = msgspec.json.encode(central.groups.record(self.groups.origin))
        if unsaved.groups and central.revocations.keys:
            changes[_REVOKED] = msgspec.json.encode(sorted(central.revocations.keys))
        return changes
