"""What is declared, in a store, as a log of changes.

A change may be far larger than one transaction of etcd. So it is written as *pages* past the end of the log,
where they mean nothing yet, and takes effect with the last transaction, which moves the *head*. Each
transaction expects the head's revision, so of two writers only one succeeds. A change of several pages first
writes the head anew as it is, so that no page of another attempt, however late, can land among its own. A log
that has grown long is replaced, in the same way, by one change that declares everything.
"""

import secrets
from collections.abc import Iterator, Mapping

import msgspec

from ...wire.links.messages import Count, Record
from ..networks.catalog import FIRST_TENANT, KINDS, Change
from .store import MAX_BYTES, Store, write_all

FORMAT = 1
FOLDER = "declared/"
_HEAD, _PAGE = FOLDER + "head", FOLDER + "page/"
_SPARE = 500  # pages, or records, beyond those that the catalog has


class _Format(Record, frozen=True):
    format: int


class Head(_Format, frozen=True):
    first: Count
    end: Count  # one past the last page
    next_tenant: Count
    token: str = ""  # tells a writer whose answer was lost that it has succeeded


_BLANK = Head(FORMAT, 0, 0, FIRST_TENANT)


def read_log(stored: Mapping[str, bytes]) -> tuple[Head, list[Change]]:
    """From the keys below a network's prefix. Raises ValueError, or KeyError for a page that is missing."""
    if _HEAD not in stored:
        return _BLANK, []
    if (found := msgspec.json.decode(stored[_HEAD], type=_Format).format) != FORMAT:
        raise ValueError(f"its networks have format {found}, and this release reads {FORMAT}")
    head = msgspec.json.decode(stored[_HEAD], type=Head)
    return head, [msgspec.json.decode(stored[_key(n)], type=Change) for n in range(head.first, head.end)]


def pages_of(change: Change) -> Iterator[bytes]:
    """In the order of `Catalog.apply`."""
    if len(page := msgspec.json.encode(change)) <= MAX_BYTES // 2:
        yield page
        return
    for field in (f"{gone}{kind}s" for gone in ("gone_", "") for kind in KINDS):
        items = getattr(change, field)
        for half in filter(None, (items[: len(items) // 2], items[len(items) // 2 :])):
            yield from pages_of(Change(**{field: half}))


class Log:
    """One writer's view. After an append that has failed, `load` it again."""

    def __init__(self, store: Store, prefix: str, first_keys: Mapping[str, bytes]) -> None:
        """`first_keys` go with the first change, which may also be the store's first."""
        self.head = _BLANK
        self._store = store
        self._prefix = prefix
        self._first_keys = first_keys
        self._revision = 0
        self._records = 0  # in all pages
        self._pages: set[str] = set()  # that the store has, in the log or not
        self._token = ""

    @property
    def is_blank(self) -> bool:
        return not self.head.end

    @property
    def has_own_head(self) -> bool:
        """Whether the last append has taken effect."""
        return bool(self._token) and self.head.token == self._token

    def is_long(self, live: int) -> bool:
        return self._records > 2 * live + _SPARE or self.head.end - self.head.first > _SPARE + live // 20

    async def load(self) -> list[Change]:
        entries = await self._store.load(self._prefix + FOLDER)
        stored = {key.removeprefix(self._prefix): value or b"" for key, (value, _) in entries.items()}
        try:
            self.head, changes = read_log(stored)
        except (KeyError, ValueError) as error:
            raise OSError(f"the declared networks in {self._store} are damaged: {error}") from None
        self._revision = entries[self._prefix + _HEAD].revision if _HEAD in stored else 0
        self._records, self._pages = sum(map(len, changes)), {key for key in stored if key.startswith(_PAGE)}
        return changes

    async def append(
        self, change: Change, next_tenant: int, fence: Mapping[str, int], replaces: bool = False
    ) -> bool:
        """Returns False if the store has refused it, which it also does if its first answer was lost."""
        pages = {_key(number): page for number, page in enumerate(pages_of(change), self.head.end)}
        self._token, first = secrets.token_hex(8), self.head.end if replaces else self.head.first
        if len(pages) > 1 and not await self._move(self.head, {}, fence):
            return False
        self._pages.update(pages)
        head = Head(FORMAT, first, self.head.end + len(pages), next_tenant, self._token)
        if not await self._move(head, pages, fence):
            return False
        self._records = len(change) + (0 if replaces else self._records)
        if replaces and await self._write(dict.fromkeys(sorted(self._pages - pages.keys())), fence):
            self._pages = set(pages)
        return True

    async def _move(self, head: Head, pages: Mapping[str, bytes], fence: Mapping[str, int]) -> bool:
        values = {**({} if self._revision else self._first_keys), **pages, _HEAD: msgspec.json.encode(head)}
        if (revision := await self._write(values, fence)) is not None:
            self.head, self._revision = head, revision
        return revision is not None

    async def _write(self, values: Mapping[str, bytes | None], fence: Mapping[str, int]) -> int | None:
        changes = {self._prefix + key: value for key, value in values.items()}
        return await write_all(self._store, changes, {**fence, self._prefix + _HEAD: self._revision})


def _key(page: int) -> str:
    return f"{_PAGE}{page:012}"
