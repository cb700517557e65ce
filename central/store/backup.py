"""A copy of all that a store holds and the edges cannot tell, which either kind of store takes back."""

import contextlib
import json
from typing import Any

import msgspec

from ...wire.links.messages import Record
from .records import PREFIX, Records
from .store import Store, write_all

FORMAT = 1
_POLICY = "cluster/policy"


class Backup(Record, frozen=True):
    lazyctrl_backup: int  # its format
    records: dict[str, Any]

    @classmethod
    def read(cls, document: object, name: str) -> "Backup":
        try:
            backup = msgspec.convert(document, cls)
        except ValueError as error:
            raise ValueError(f"{name} is not what `lazyctrl backup` writes: {error}") from None
        if backup.lazyctrl_backup != FORMAT:
            raise ValueError(f"{name} has format {backup.lazyctrl_backup}, and this release reads {FORMAT}")
        if strays := [key for key in backup.records if key != _POLICY and not key.startswith(PREFIX)]:
            raise ValueError(f"{name} has a record {strays[0]!r}, which no backup has")
        if PREFIX + "format" not in backup.records:
            raise ValueError(f"{name} holds no network's state")
        return backup

    def values(self) -> dict[str, bytes]:
        return {key: msgspec.json.encode(value) for key, value in self.records.items()}

    def decoded(self, name: object) -> Records:
        state = {key.removeprefix(PREFIX): one for key, one in self.values().items() if key != _POLICY}
        return Records(state, name)


async def take(store: Store) -> Backup:
    """Of one moment, whatever is being written."""
    entries = await store.load(PREFIX) | await store.load(_POLICY)
    if PREFIX + "format" not in entries:
        raise ValueError(f"{store} holds no network's state")
    try:
        return Backup(FORMAT, {key: json.loads(value or b"") for key, (value, _) in sorted(entries.items())})
    except ValueError as error:
        raise ValueError(f"{store} has a damaged record: {error}") from None


async def put_back(store: Store, backup: Backup, replace: bool) -> None:
    """Keys that the store has revoked since stay revoked."""
    wanted, found = backup.values(), {key: one.value for key, one in (await store.load(PREFIX)).items()}
    # Records that are the same are those of a restore that was interrupted.
    if not replace and any(wanted.get(key) != value for key, value in found.items()):
        raise ValueError(f"{store} already holds a network's state: --replace overwrites it")
    if revoked := found.get(key := PREFIX + "revoked"):
        with contextlib.suppress(ValueError, TypeError):
            wanted[key] = msgspec.json.encode(sorted({*json.loads(revoked), *backup.records.get(key, ())}))
    first = PREFIX + "format"
    await write_all(store, {first: wanted[first], **dict.fromkeys(found), _POLICY: None, **wanted})
