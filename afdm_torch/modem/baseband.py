"""A recording at the modem's rate and around its carrier, from which any stretch can be read."""

import functools
from fractions import Fraction

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from afdm_torch.readers.recordings import Recording
from afdm_torch.support.checks import InputError
from afdm_torch.waveforms.base import phasor

_CHUNK, _KEPT_CHUNKS = 2**17, 48
_MOST_RATIO = 256
_LARGEST_DENOMINATOR = 10_000  # what is left of a ratio passes for a clock's error
_FILTER_REACH = 10  # of scipy's resampler, in samples of the lower rate


def ratio_of(new_rate: float, old_rate: float) -> Fraction:
    if not 1 / _MOST_RATIO <= new_rate / old_rate <= _MOST_RATIO:
        raise InputError(
            f"{old_rate:,g} and {new_rate:,g} samples a second are too far apart; give "
            "sample_rate in hertz, as in 2.048e6"
        )
    return Fraction(new_rate / old_rate).limit_denominator(_LARGEST_DENOMINATOR)


def mixed(samples: np.ndarray, cycles_per_sample: float, first: int = 0) -> np.ndarray:
    times = torch.arange(first, first + len(samples), dtype=torch.float64)
    return samples * phasor(times * cycles_per_sample, torch.complex64).numpy()


class Baseband:
    """Beyond the recording's ends the samples are 0.

    Args:
        rate_hz, centre_hz: the recording's sample rate, and where in it the signal lies.
    """

    def __init__(
        self, recording: Recording, rate_hz: float, new_rate_hz: float, centre_hz: float = 0.0
    ) -> None:
        self.recording, self.rate_hz, self.centre_hz = recording, rate_hz, centre_hz
        self.ratio = ratio_of(new_rate_hz, rate_hz)
        self.count = int(recording.count * self.ratio)
        self._size = _CHUNK // max(1, round(1 / self.ratio / 8))  # bounds a read of a fast file
        self._chunk = functools.lru_cache(_KEPT_CHUNKS * _CHUNK // self._size)(self._converted)

    def read(self, start: int, stop: int) -> np.ndarray:
        numbers = range(start // self._size, (stop - 1) // self._size + 1)
        parts = [
            self._chunk(k)[max(start - k * self._size, 0) : stop - k * self._size] for k in numbers
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def stretches(self, starts: Tensor, length: int) -> Tensor:
        """`[starts, length]`."""
        return torch.from_numpy(np.stack([self.read(k, k + length) for k in starts.tolist()]))

    def _converted(self, number: int) -> np.ndarray:
        up, down, start = self.ratio.numerator, self.ratio.denominator, number * self._size
        if not -2 * self._size < start < self.count + self._size:
            return np.zeros(self._size, np.complex64)
        margin = 0 if up == down else -(-_FILTER_REACH * max(up, down) // (up * down))
        # Each `down` samples of the recording give `up` new ones.
        first, last = start // up - margin, -(-(start + self._size) // up) + margin
        samples = np.zeros((last - first) * down, np.complex64)
        at = max(first * down, 0)
        for block in self.recording.blocks(at, min(last * down, self.recording.count)):
            samples[at - first * down :][: len(block)] = block
            at += len(block)
        if self.centre_hz:
            samples = mixed(samples, -self.centre_hz / self.rate_hz, first * down)
        if up != down:
            samples = signal.resample_poly(samples, up, down).astype(np.complex64, copy=False)
        return samples[start - first * up :][: self._size]
