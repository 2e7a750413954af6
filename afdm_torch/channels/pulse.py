"""Delays between samples, as taps behind a raised cosine. Without a rolloff that is a sinc."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from afdm_torch.channels.paths import Paths
from afdm_torch.channels.taps import Taps
from afdm_torch.support import checks
from afdm_torch.support.checks import VALUES_PER_PASS, InputError
from afdm_torch.waveforms.base import phasor

# The sinc is cut this many samples before delay 0 and after the longest delay, as in Sionna.
SINC_REACH = 6


def last_tap(longest_delay: float) -> int:
    """The index of the last tap, when tap 0 is the lag `-SINC_REACH`."""
    return math.ceil(longest_delay) + 2 * SINC_REACH


def max_delay(delays: np.ndarray) -> int:
    """The index of the last tap, with the pulse only if a delay falls between samples."""
    return last_tap(delays.max()) if (delays % 1).any() else int(delays.max())


def check_fits(n: int, last: int, settings: str) -> None:
    """For delays in seconds, whose samples grow with n and fall with `settings`."""
    try:
        checks.delay_fits(n, last)
    except InputError as error:
        can_grow = last - 2 * SINC_REACH < n <= last < checks.MAX_DELAY
        raise InputError(
            f"{error}, counting {2 * SINC_REACH} samples of the pulse; "
            f"{'raise n, or ' * can_grow}lower {settings}"
        ) from None


def raised_cosine(delays: np.ndarray, last: int, rolloff: float) -> np.ndarray:
    """What paths `[..., paths]` add to the taps `0..last`: `[..., taps, paths]`."""
    lags = (np.arange(last + 1) - SINC_REACH)[:, None] - delays[..., None, :]
    if not rolloff:
        return np.sinc(lags)
    # This is cos(πβt) / (1 - (2βt)²), without its poles.
    taper = np.pi / 4 * (np.sinc(rolloff * lags + 0.5) + np.sinc(rolloff * lags - 0.5))
    return np.sinc(lags) * taper


def tap_weights(delays: np.ndarray, powers: np.ndarray, rolloff: float) -> Tensor:
    """What each path adds to each tap, float32 `[taps, paths]`, for delays in samples.

    One factor makes up for the cut tails: uncorrelated paths of the mean `powers` give a channel
    of unit mean power.
    """
    weights = raised_cosine(delays, last_tap(delays.max()), rolloff)
    return torch.from_numpy(weights / np.sqrt((weights**2 @ powers).sum())).float()


@dataclass(frozen=True, eq=False)
class PulsedPaths:
    """`h[l, t] = Σ_d weights[l, d] Σ_i gains[d, i] exp(-j2π dopplers[d, i] t/n)`.

    It stands in for `Taps` where a model is not told n.

    Attributes:
        gains: complex `[batch, delays, paths per delay]`, or with `rx, tx` after the batch.
        dopplers: float64, like one pair's gains, or `[delays]` for one path each in all frames.
        weights: real `[taps, delays]` or `[batch, taps, delays]`.
        device: where the taps go. They are summed on the CPU, where they are drawn.
    """

    gains: Tensor
    dopplers: Tensor
    weights: Tensor
    max_doppler: float
    device: torch.device | str | None = None

    @property
    def max_delay(self) -> int:
        return self.weights.shape[-2] - 1

    def taps(self, n: int, prefix: int = 0) -> Taps:
        """The taps at the times `-prefix..n-1`."""
        if self.gains.ndim == 5:
            values = self._pair_by_pair().taps(n, prefix).values
            return Taps(values.unflatten(0, self.gains.shape[:3]), self.max_doppler)
        batch, delays, repeats = self.gains.shape
        taps, samples = self.max_delay + 1, prefix + n
        values = self.gains.new_zeros(batch, taps, samples)
        if self.dopplers.ndim == 1:
            times = torch.arange(-prefix, n, dtype=torch.float64) / n
            per_pass = max(1, VALUES_PER_PASS // max(samples, batch * taps))
            for some in torch.arange(delays).split(per_pass):
                tones = phasor(-self.dopplers[some, None] * times, values.dtype)
                weighted = self.gains[:, None, some, 0] * self.weights[:, some]
                values.view(-1, samples).addmm_(weighted.flatten(0, 1), tones)
            return Taps(values.to(self.device), self.max_doppler)
        weights = self.weights.to(values.dtype).expand(batch, -1, -1)
        for some in torch.arange(batch).split(max(1, VALUES_PER_PASS // (delays * samples))):
            # Each delay fades as a flat channel of its own.
            gains, dopplers = self.gains[some].flatten(0, 1), self.dopplers[some].flatten(0, 1)
            fading = Paths(gains, torch.zeros(repeats), dopplers).taps(n, prefix).values
            values[some] = weights[some] @ fading.view(len(some), delays, samples)
        return Taps(values.to(self.device), self.max_doppler)

    def _pair_by_pair(self) -> "PulsedPaths":
        pairs, dopplers, weights = self.gains.shape[1:3].numel(), self.dopplers, self.weights
        dopplers = dopplers if dopplers.ndim == 1 else dopplers.repeat_interleave(pairs, 0)
        weights = weights if weights.ndim == 2 else weights.repeat_interleave(pairs, 0)
        return replace(self, gains=self.gains.flatten(0, 2), dopplers=dopplers, weights=weights)

    def to(
        self, device: torch.device | str | None, dtype: torch.dtype | None = None
    ) -> "PulsedPaths":
        return replace(self, gains=self.gains.to(dtype=dtype), device=device or self.device)

    def __len__(self) -> int:
        return len(self.gains)
