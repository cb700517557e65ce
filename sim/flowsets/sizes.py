"""Flow-size distributions: lines of `bytes cdf`, with the cdf in 0..1 or in percent."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

MAX_LINES = 100_000
MAX_BYTES = 1e18

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)


@dataclass(frozen=True)
class FlowSizes:
    """Points of the distribution, which is taken to be straight between them."""

    sizes: tuple[float, ...]
    shares: tuple[float, ...]

    @property
    def mean(self) -> float:
        sizes, shares = (self.sizes[0], *self.sizes), (0.0, *self.shares)
        return sum(
            (sizes[i] + sizes[i + 1]) / 2 * (shares[i + 1] - shares[i]) for i in range(len(self.sizes))
        )


def parse_flow_sizes(lines: Iterable[str]) -> FlowSizes:
    """Skips blank lines, # comments, and lines of words above the first point."""
    sizes: list[float] = []
    shares: list[float] = []
    last = 0
    for number, line in enumerate(lines, 1):
        if number > MAX_LINES:
            raise ValueError(f"a flow-size file has at most {MAX_LINES:,} lines")
        fields = _fields(line)
        if not fields or not (sizes or _looks_like_data(fields)):
            continue
        if len(fields) != 2 or not all(_NUMBER.fullmatch(field) for field in fields):
            raise ValueError(f"line {number}: expected two numbers, `bytes cdf`, not {line.strip()[:60]!r}")
        size, share = map(float, fields)
        if not 0 <= size <= MAX_BYTES:
            raise ValueError(f"line {number}: {size:g} is not a size from 0 to {MAX_BYTES:g} bytes")
        if not 0 <= share <= 100:
            raise ValueError(f"line {number}: the cdf {share:g} is not in 0..1 or 0..100 (it comes second)")
        for name, value, earlier in (("size", size, sizes), ("cdf", share, shares)):
            if earlier and value < earlier[-1]:
                raise ValueError(f"line {number}: the {name} falls from {earlier[-1]:g} to {value:g}")
        sizes.append(size)
        shares.append(share)
        last = number
    if not sizes:
        raise ValueError("there is no line of `bytes cdf`")
    if not any(abs(shares[-1] / whole - 1) <= 1e-3 for whole in (1, 100)):
        raise ValueError(f"line {last}: the cdf ends at {shares[-1]:g}, not 1 or 100; is the file cut short?")
    result = FlowSizes(tuple(sizes), tuple(share / shares[-1] for share in shares))
    if not result.mean:
        raise ValueError("every flow has 0 bytes")
    return result


def _looks_like_data(fields: list[str]) -> bool:
    """A first point with a typing error must be refused, not skipped as a title."""
    return bool(_NUMBER.match(fields[0]) or (len(fields) == 2 and _NUMBER.fullmatch(fields[1])))


def _fields(line: str) -> list[str]:
    text = re.sub(r"[\"'%]", "", line.partition("#")[0]).strip()
    if ";" in text:  # where spreadsheets part fields so, the comma is the decimal mark
        text = text.replace(",", ".")
    return [field for field in re.split(r"[\s,;|]+", text) if field]
