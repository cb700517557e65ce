"""A trace as the overlay would carry it. The simulator and the replay share this, so that they agree."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ...traffic import Flows, Sites

SAME_SWITCH = "stay on one switch"
OTHER_TENANT = "cross from one tenant to another"
_MOST_FLOWS = 2**53  # past this a float no longer counts in ones


def host_mac(endpoint: int) -> bytes:
    return b"\x02\x00" + (endpoint + 1).to_bytes(4)


def host_ip(endpoint: int) -> bytes:
    return ((10 << 24) + endpoint + 1).to_bytes(4)


def tunneled(batches: Iterable[Flows], sites: Sites, left_out: Counter[str] | None = None) -> Iterator[Flows]:
    """The flows between switches within a tenant. Weights become whole, with their sum kept."""
    left_out = Counter() if left_out is None else left_out
    owed, total = 0.5, 0.0
    for batch in batches:
        total += batch.weight.sum()
        if total > _MOST_FLOWS:
            raise ValueError("the weights add up to more than 9e15, so they are not numbers of flows")
        weight = np.floor(batch.weight)
        if (fractions := batch.weight - weight).any():
            sums = owed + np.cumsum(fractions)
            weight += np.diff(np.floor(sums), prepend=0)
            owed = sums[-1] % 1
        local = sites.switch.take(batch.src) == sites.switch.take(batch.dst)
        foreign = ~local & (sites.tenant.take(batch.src) != sites.tenant.take(batch.dst))
        for reason, rows in ((SAME_SWITCH, local), (OTHER_TENANT, foreign)):
            if count := int(weight[rows].sum()):
                left_out[reason] += count
        batch, kept = replace(batch, weight=weight, bytes=None), ~local & ~foreign & (weight > 0)
        if kept.any():
            yield batch if kept.all() else batch[kept]


def answered(flows: Flows) -> Flows:
    """Each row, and right after it as many flows the other way."""
    rows = flows[np.arange(len(flows)).repeat(2)]
    ends = np.column_stack([flows.src, flows.dst])
    return replace(rows, src=ends.ravel(), dst=ends[:, ::-1].ravel())


def nothing_to_carry(name: str, left_out: Counter[str]) -> ValueError:
    causes = "".join(f"; {count:,} {reason}" for reason, count in left_out.items())
    return ValueError(f"{name}: no flow goes from one switch to another within a tenant{causes}")
