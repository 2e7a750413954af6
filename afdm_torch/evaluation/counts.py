"""Error counts, and the rates and confidence intervals that follow from them."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

from scipy.special import betaincinv

from afdm_torch.evaluation.frame_log import FrameLog
from afdm_torch.support.checks import InputError

CONFIDENCE = 0.95
# With fewer frames in error, rare long bursts may be missing, and reports mark the point.
ENOUGH_FRAME_ERRORS = 200
# In typical bursts. Less leaves the BER above the interval too often; more only widens it.
_UNSEEN_BURST = 3
_OF_SYMBOLS = "symbols", "symbol_errors", "squared_symbol_errors"


@dataclass(frozen=True)
class Counts:
    """Sums over frames. With a code, bits and errors are those of the decoded message.

    With several users, `users` has each one's own counts by name. The other fields are then of
    whole frames, which are in error if any user's part is.
    """

    frames: int = 0
    bits: int = 0
    bit_errors: int = 0
    frame_errors: int = 0
    squared_errors: int = 0  # the sum of each frame's bit errors squared
    truncated_frames: int = 0  # frames on which a search reached its budget
    llrs: int = 0
    cross_entropy: float = 0.0  # of the LLRs, in nats
    tap_error: float = 0.0
    tap_power: float = 0.0
    seconds: float = 0.0
    users: dict[str, "Counts"] = field(default_factory=dict, hash=False)
    symbols: int = 0  # 0 if some of the frames are from before symbols were counted
    symbol_errors: int = 0  # of the detector's own decisions, ahead of any decoder
    squared_symbol_errors: int = 0
    logs: dict[str, FrameLog] = field(default_factory=dict, hash=False, repr=False)  # by seed
    depths: tuple["Counts", ...] = ()  # after each layer or iteration, if that was asked for

    PART: ClassVar = "user"  # what reports call each of `users`

    def __add__(self, other: "Counts") -> "Counts":
        if self.frames and other.frames and self.users.keys() != other.users.keys():
            raise InputError(
                f"the counts of the users {list(self.users)} and {list(other.users)} cannot be "
                "pooled; give the two scenarios different names and folders"
            )
        numbers = (k for k, value in vars(self).items() if not isinstance(value, dict | tuple))
        sums = {k: getattr(self, k) + getattr(other, k) for k in numbers}
        parts = [part for part in (self, other) if part.frames]
        if not all(part.symbols for part in parts):
            sums |= dict.fromkeys(_OF_SYMBOLS, 0)
        users = {
            name: self.users.get(name, Counts()) + other.users.get(name, Counts())
            for name in self.users | other.users
        }
        continued = {k: log + other.logs[k] for k, log in self.logs.items() if k in other.logs}
        logs = self.logs | other.logs | continued
        return Counts(**sums, users=users, logs=logs, depths=_by_depth(parts))

    @property
    def fewest_frame_errors(self) -> int:
        """Those of the user whose error rates are the least certain."""
        return min(own.frame_errors for own in (self, *self.users.values()))

    @property
    def delivered(self) -> float:
        """The share of message bits in error-free frames. Each user's frame counts on its own."""
        parts = list(self.users.values()) or [self]
        return 1 - sum(own.bler for own in parts) / len(parts)

    @property
    def ber(self) -> float:
        return self.bit_errors / self.bits

    @property
    def spread(self) -> float:
        """`Σ(e - ē)²` over the frames' bit errors."""
        return max(self.squared_errors - self.bit_errors**2 / self.frames, 0)

    @property
    def std_error(self) -> float:
        """Of the BER, from the spread of errors between frames."""
        return math.sqrt(self.spread * self.frames / max(self.frames - 1, 1)) / self.bits

    @property
    def ber_interval(self) -> tuple[float, float]:
        """Clopper-Pearson at the effective sample size (Korn and Graubard, 1998).

        Bursts have a heavy tail, which a small sample understates. So the upper end allows for
        one more frame, with a burst longer than the one that a typical wrong bit lies in.

        Without errors nothing is known about their clustering, so the bound is that of the
        frame error rate, which the BER cannot exceed.
        """
        if self.bit_errors == 0:
            return self.bler_interval
        low, high = clopper_pearson(*self._effective_sample)
        frame = self.bits // self.frames
        burst = min(round(_UNSEEN_BURST * self.squared_errors / self.bit_errors), frame)
        with_burst = Counts(*self._of_bits) + Counts(1, frame, burst, 1, burst**2)
        events, trials = with_burst._effective_sample
        # The burst stands in for the one more event that Clopper-Pearson's upper end adds.
        return low, max(high, clopper_pearson(events - 1, trials)[1])

    @property
    def has_few_errors(self) -> bool:
        """Whether the BER's interval may be too narrow. The bound without errors always holds."""
        return 0 < self.frame_errors < ENOUGH_FRAME_ERRORS

    @property
    def _of_bits(self) -> tuple[Any, ...]:
        return self.frames, self.bits, self.bit_errors, self.frame_errors, self.squared_errors

    @property
    def _effective_sample(self) -> tuple[float, float]:
        """Errors and trials of the independent bits that would give this rate and variance."""
        size: float = self.frames
        if self.std_error > 0:
            size = min(self.ber * (1 - self.ber) / self.std_error**2, self.bits)
        return self.ber * size, size

    @property
    def bler(self) -> float:
        return self.frame_errors / self.frames

    @property
    def bler_interval(self) -> tuple[float, float]:
        return clopper_pearson(self.frame_errors, self.frames)

    @property
    def ser(self) -> float | None:
        """The share of symbols with a wrong bit, if they were counted."""
        return self.symbol_errors / self.symbols if self.symbols else None

    @property
    def of_symbols(self) -> "Counts":
        """Symbols in the place of bits, so that the BER's interval is that of the SER.

        A decoder mends frames with wrong symbols. Those number at least `(Σe)²/Σe²`.
        """
        errors, squares = self.symbol_errors, self.squared_symbol_errors
        in_error = errors and max(self.frame_errors, math.ceil(errors**2 / squares))
        return Counts(self.frames, self.symbols, errors, in_error, squares)

    @property
    def mutual_information(self) -> float:
        """Bits per coded bit that a decoder trusting the LLRs can get. Overconfidence lowers it."""
        return 1 - self.cross_entropy / self.llrs / math.log(2) if self.llrs else math.nan

    @property
    def nmse_db(self) -> float | None:
        return 10 * math.log10(self.tap_error / self.tap_power) if self.tap_error else None


def _by_depth(parts: list[Counts]) -> tuple[Counts, ...]:
    """Frames on which a model stopped early keep their last answer at greater depths."""
    if not parts or not all(part.depths for part in parts):
        return ()
    depths = range(1, max(len(part.depths) for part in parts) + 1)
    return tuple(sum((part.depths[:k][-1] for part in parts), Counts()) for k in depths)


def clopper_pearson(events: float, trials: float) -> tuple[float, float]:
    tail = (1 - CONFIDENCE) / 2
    low = betaincinv(events, trials - events + 1, tail) if events > 0 else 0.0
    high = betaincinv(events + 1, trials - events, 1 - tail) if events < trials else 1.0
    return float(low), float(high)
