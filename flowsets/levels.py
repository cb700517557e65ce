"""When a subnet grows and shrinks: the operator's policy, and a count of switches that follows it."""

import math
from collections import deque
from dataclasses import dataclass


@dataclass(frozen=True)
class SubnetPolicy:
    margin: float = 0.2  # the share of each link that is kept free for surges
    hysteresis: float = 0.05  # a smaller subnet must have this share of its usable capacity to spare
    hold: float = 10.0  # and for this many seconds
    redundancy: int = 2  # routes between two edges that share no switch, where the fabric has them
    relief: float = 0.01  # the share of the switches above the edges that hot links may wake

    def __post_init__(self) -> None:
        for name, share in (("margin", self.margin), ("hysteresis", self.hysteresis)):
            if not 0 <= share < 1:
                raise ValueError(f"the {name} must be at least 0 and below 1, not {share}")
        if not self.hold >= 0:
            raise ValueError(f"the hold time must be zero or more, not {self.hold}")
        if self.redundancy < 1:
            raise ValueError(f"the redundancy must be 1 or more, not {self.redundancy}")
        if not 0 <= self.relief <= 1:
            raise ValueError(f"the relief must be a share from 0 to 1, not {self.relief}")


class Level:
    """A count of switches that rises at once, and falls to the most that the last `hold` seconds needed.

    It starts at `most`, since nothing has been measured yet.
    """

    def __init__(self, least: int, most: int, policy: SubnetPolicy) -> None:
        self.count = self.most = most
        self._least = min(least, most)
        self._policy = policy
        self._peaks: deque[tuple[float, int]] = deque()  # ever later and ever lower

    def whole(self, need: float) -> int:
        return max(self._least, math.ceil(min(need, self.most) - 1e-6))

    def follow(self, need: float, now: float, floor: int = 0, ample: float | None = None) -> None:
        """`floor` is a count that is wanted as it is, with nothing to spare.

        `ample` is the need with the hysteresis to spare, if that is not in proportion.
        """
        peaks, policy = self._peaks, self._policy
        if not peaks:
            peaks.append((now, self.most))
        enough = self.whole(max(need / (1 - policy.hysteresis) if ample is None else ample, floor))
        while peaks and peaks[-1][1] <= enough:
            peaks.pop()
        while peaks and now - peaks[0][0] >= policy.hold:
            peaks.popleft()
        peaks.append((now, enough))
        self.count = max(self.whole(max(need, floor)), min(self.count, peaks[0][1]))
