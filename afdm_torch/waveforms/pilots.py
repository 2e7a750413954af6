"""Frames with an embedded pilot for each stream, and the zeros that guard them."""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from afdm_torch.support import checks
from afdm_torch.support.checks import InputError
from afdm_torch.waveforms.base import Waveform
from afdm_torch.waveforms.daft import AFDM, whole_doppler
from afdm_torch.waveforms.layout import Layout
from afdm_torch.waveforms.otfs import OTFS

DelayAt = Callable[[int], int | None]
_SHORT = "A long channel is better served by a short guard, which pilot_guard gives"


def afdm_guard_count(max_delay: int, reach: int, streams: int = 1) -> int:
    """The zeros beside a pilot: 2Q, with `Q = (l_max + 1)(2g + 1) - 1` and `g = reach = α_max + ξ`.

    Each further stream takes Q + 1 more (Yin, Wei, Tang and Yang).
    """
    return (streams + 1) * (max_delay + 1) * (2 * reach + 1) - 2


def otfs_guard_count(max_delay: int, reach: int, streams: int = 1) -> int:
    """The zeros of Raviteja, Phan and Hong (2019): `(2 l_max + 1)(4g + 1) - 1` for one stream."""
    return _otfs_delays(max_delay, streams) * (4 * reach + 1) - 1


def _otfs_delays(max_delay: int, streams: int) -> int:
    return (streams + 1) * max_delay + streams


class PilotLayout(Layout):
    """Where the pilot, its guards and the data lie in an AFDM or OTFS frame.

    The pilot is symbol 0, and those of further streams follow as closely as their echoes allow.
    The layout also tells a receiver the spreads it was designed for.

    Args:
        doppler_guard: ξ, as in `AFDM.for_channel`.
        energy: the pilot's energy. Default: one per reserved position, which leaves the
            frame's energy unchanged.
        max_delay_at: the longest delay at another n, for the advice when the guards do not fit.
        streams, users, nulls: as in `Layout`.

    Attributes:
        pilot_rows: the outputs in which the pilot is seen.

    >>> waveform = AFDM.for_channel(256, max_delay=2, max_doppler=2, doppler_guard=1)
    >>> layout = PilotLayout(waveform, max_delay=2, max_doppler=2, doppler_guard=1)
    >>> len(layout.data), layout.energy
    (215, 41.0)
    """

    pilot_rows: Tensor
    has_pilot = has_guards = True

    def __init__(
        self,
        waveform: Waveform,
        max_delay: int,
        max_doppler: float,
        doppler_guard: int | None = None,
        energy: float | None = None,
        max_delay_at: DelayAt | None = None,
        streams: int = 1,
        users: int = 1,
        nulls: Collection[int] = (),
    ) -> None:
        self._max_delay_at = max_delay_at
        super().__init__(waveform, max_delay, max_doppler, doppler_guard, streams, users, nulls)
        del self._max_delay_at  # which need not pickle
        share = self._reserved / self.users  # a user with a block of chirps sends that much less
        self.energy = checks.positive("pilot energy", share if energy is None else energy)
        self.check_pilot_is_sent()

    def reserve(self) -> set[int]:
        waveform, spreads = self.waveform, (self.max_delay, self.reach, self.streams)
        if isinstance(waveform, OTFS):
            delays, dopplers = _otfs_delays(self.max_delay, self.streams), 4 * self.reach + 1
            have = waveform.delay_bins, waveform.doppler_bins
            if have[0] < delays or have[1] < dopplers or have == (delays, dopplers):
                raise InputError(
                    f"the pilot's guards take {delays} delay x {dopplers} Doppler bins and leave "
                    f"no room for data in {have[0]} x {have[1]}; {self._advice()}"
                )
            reserved, rows = _otfs_regions(waveform, *spreads)
            self._spacing = self.max_delay + 1
        elif isinstance(waveform, AFDM):
            self.check_chirp_rate("the pilot's")
            if waveform.n < (zeros := afdm_guard_count(*spreads)) + 2:
                raise InputError(
                    f"the pilot and its {zeros} guards leave no room for data at "
                    f"n = {waveform.n}; {self._advice()}"
                )
            reserved, rows = _afdm_regions(waveform.n, *spreads)
            self._spacing = self.guard + 1
        else:
            raise InputError(
                f"embedded pilots are defined for AFDM and OTFS (got {type(waveform).__name__}); "
                "set scenario.pilot=dedicated to give OFDM a comb, or scenario.pilot=superimposed"
            )
        self.register_buffer("pilot_rows", torch.tensor(sorted(rows)), persistent=False)
        self._reserved = len(reserved)
        return reserved

    def pilot(self, like: Tensor) -> Tensor:
        frame = super().pilot(like)
        frame[0, :: self.waveform.n + self._spacing] = self.energy**0.5
        return frame

    def _advice(self) -> str:
        """Settings that fit. Those that keep n come first, since n also sets the bandwidth."""
        n, bare = self.waveform.n, whole_doppler(self.max_doppler)
        options = []
        if same := self._fitting(n, self.max_delay, self.reach):
            options.append(same)
        if bare < self.reach and (found := self._fitting(n, self.max_delay, bare)):
            words = ["scenario.doppler_guard=0", *found.words]
            options.append(
                found._replace(words=words, remark=", but more of it leaks into the pilot")
            )
        if not any(2 * option.data >= n for option in options):
            longer = self._longer_frames()
            if not same and (first := next(longer, None)):
                options.append(first._replace(remark=f"; the smallest n that fits is {first.size}"))
            options += itertools.islice((own for own in longer if 2 * own.data >= own.n), 1)
        if not options:
            return f"with this channel no n fits; lower its delays or its Dopplers. {_SHORT}"
        return f"set {', or '.join(map(str, options))}. {_SHORT}"

    def _longer_frames(self) -> Iterator["_Option"]:
        """Delays in seconds take more samples as n grows, so each n is tried."""
        for n in range(self.waveform.n + 1, checks.MAX_N + 1):
            delay = self._max_delay_at(n) if self._max_delay_at else self.max_delay
            if delay is None or delay > checks.MAX_DELAY or n * (delay + 1) > checks.MAX_TAP_VALUES:
                continue
            if found := self._fitting(n, delay, self.reach):
                yield found._replace(words=[f"scenario.n={n}", *found.words])

    def _fitting(self, n: int, max_delay: int, reach: int) -> "_Option | None":
        is_otfs = isinstance(self.waveform, OTFS)
        count = otfs_guard_count if is_otfs else afdm_guard_count
        if (data := n - 1 - count(max_delay, reach, self.streams)) < 1:
            return None
        if not is_otfs:
            return _Option([], data, n, str(n))
        if bins := _delay_bins(n, _otfs_delays(max_delay, self.streams), reach):
            return _Option([f"scenario.delay_bins={bins}"], data, n, f"{n} ({bins} x {n // bins})")
        return None


class _Option(NamedTuple):
    """Settings with which the guards fit, and how many of the n symbols they leave for data."""

    words: list[str]
    data: int
    n: int
    size: str
    remark: str = ""

    def __str__(self) -> str:
        return f"{' '.join(self.words)} ({self.data} of {self.n} symbols for data{self.remark})"


def _afdm_regions(n: int, max_delay: int, reach: int, streams: int) -> tuple[set[int], set[int]]:
    guard = afdm_guard_count(max_delay, reach) // 2
    zeros = afdm_guard_count(max_delay, reach, streams)
    reserved = {(index - guard) % n for index in range(zeros + 1)}
    return reserved, {(index + reach - guard) % n for index in range(streams * (guard + 1))}


def _otfs_regions(
    waveform: OTFS, max_delay: int, reach: int, streams: int
) -> tuple[set[int], set[int]]:
    delays, have = _otfs_delays(max_delay, streams), (waveform.delay_bins, waveform.doppler_bins)

    def block(first_delay: int, doppler_span: int) -> set[int]:
        return {
            doppler % have[1] * have[0] + delay % have[0]
            for doppler in range(-doppler_span, doppler_span + 1)
            for delay in range(first_delay, delays - max_delay)
        }

    return block(-max_delay, 2 * reach), block(0, reach)


def _delay_bins(n: int, delays: int, reach: int) -> int | None:
    """Of the OTFS grids of n symbols with room for the guards, the fewest delay bins."""
    dopplers = 4 * reach + 1
    small = [size for size in range(1, math.isqrt(n) + 1) if n % size == 0]
    sizes = small + [n // size for size in small]
    return min((size for size in sizes if delays <= size <= n // dopplers), default=None)
