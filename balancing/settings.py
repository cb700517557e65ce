"""The policies' parameters."""

from msgspec import Struct


class Settings(Struct, frozen=True, kw_only=True):
    seed: int = 0

    # LBDC, with the paper's defaults.
    alpha: float = 0.7  # the weight of this round's mean against the last one's
    beta: float = 1.5  # overloaded is this many times the threshold
    gamma: float = 1.3  # the same, against the mean of a neighbourhood

    # Load informing, whose paper gives no values.
    caution: float = 1.25  # its alpha: a target is offered at most its headroom divided by this
    rtt_weight: float = 0.5  # its w2; w1 is the rest

    # The running cluster. Utilisation is load over capacity.
    period: float = 1.0  # seconds between measurements
    trivial: float = 0.1  # a controller less utilised than this sheds nothing
    tolerance: float = 0.25  # a hot spot is this far above its share
    high: float = 0.8  # grow at this utilisation; also load informing's threshold
    low: float = 0.3  # shrink when two controllers are at or below this
    window: int = 6  # measurements behind a utilisation
    shrink_after: float = 10.0  # seconds for which shrinking must look right
    provider_timeout: float = 30.0  # seconds for a controller to start or stop

    def __post_init__(self) -> None:
        rules = {
            "alpha must be from 0 to 1": 0 <= self.alpha <= 1,
            "beta, gamma and caution must be 1 or more": all(
                value >= 1 for value in (self.beta, self.gamma, self.caution)
            ),
            "rtt_weight must be from 0 to 1": 0 <= self.rtt_weight <= 1,
            "low must be below high, and both from 0 to 1": 0 <= self.low < self.high <= 1,
            "trivial must be from 0 to high": 0 <= self.trivial <= self.high,
            "window must be 2 or more": self.window >= 2,
            "period and provider_timeout must be above 0": self.period > 0 and self.provider_timeout > 0,
            "tolerance and shrink_after must be 0 or more": self.tolerance >= 0 and self.shrink_after >= 0,
        }
        for rule, kept in rules.items():
            if not kept:
                raise ValueError(rule)


DEFAULTS = Settings()
