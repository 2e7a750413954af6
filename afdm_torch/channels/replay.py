"""A file's frames in memory. Paths become taps only when drawn, since taps can be far larger."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from afdm_torch.channels import pulse
from afdm_torch.support.checks import VALUES_PER_PASS, InputError
from afdm_torch.waveforms.base import phasor

# Beyond this many values, a frame's power is measured on some of its samples only.
_MEASURED_VALUES = 2**25


@dataclass(frozen=True, eq=False)
class Replay:
    """Channels of frames of n samples. With antennas, each array has `rx, tx` after the frames.

    Attributes:
        gains: `[frames, taps or paths, n or 1]`.
        delays: of paths, `[frames, paths]` in samples.
        dopplers: of paths, `[frames, paths]` in subcarrier spacings.
        pulsed: whether the paths pass a raised cosine, of this `rolloff`.
    """

    n: int
    max_delay: int
    gains: np.ndarray
    delays: np.ndarray | None = None
    dopplers: np.ndarray | None = None
    pulsed: bool = False
    rolloff: float = 0.0

    @property
    def antennas(self) -> tuple[int, int]:
        return (1, 1) if self.gains.ndim == 3 else (self.gains.shape[1], self.gains.shape[2])

    def __len__(self) -> int:
        return len(self.gains)

    def __getitem__(self, frames: slice | np.ndarray) -> "Replay":
        delays, dopplers = (None if a is None else a[frames] for a in (self.delays, self.dopplers))
        return replace(self, gains=self.gains[frames], delays=delays, dopplers=dopplers)

    def arrays(self) -> list[np.ndarray]:
        return [array for array in (self.gains, self.delays, self.dopplers) if array is not None]

    def profile(self) -> tuple[np.ndarray, np.ndarray]:
        """The delays and the relative powers of the taps or paths, as each frame starts."""
        sizes = abs(self.gains[..., 0]).astype(float)
        delays = np.arange(sizes.shape[-1]) if self.delays is None else self.delays
        return delays, (sizes / (sizes.max() or 1)) ** 2

    def taps(self, every: int = 1) -> np.ndarray:
        """`[frames, max_delay + 1, n or 1]`, or `every` so many of those samples."""
        if self.delays is None:
            return self.gains[..., ::every]
        parts = []
        for some in self._passes():
            gains = torch.from_numpy(self.gains[some, ..., ::every])
            if self.dopplers is not None:
                times = torch.arange(0, self.n, every, dtype=torch.float64) / self.n
                turns = -torch.from_numpy(self.dopplers[some, ..., None]) * times
                gains = gains * phasor(turns, gains.dtype)
            if self.pulsed:
                weights = pulse.raised_cosine(self.delays[some], self.max_delay, self.rolloff)
            else:
                weights = np.arange(self.max_delay + 1)[:, None] == self.delays[some, ..., None, :]
            parts.append(torch.from_numpy(weights).to(gains.dtype) @ gains)
        return torch.cat(parts).numpy()

    def at_unit_power(self, each_frame: bool) -> "Replay":
        """In single precision, with unit power per receive antenna, over all frames or in each."""
        gains: np.ndarray = np.empty(self.gains.shape, np.complex64)
        scaled = replace(self, gains=gains)
        if not len(self):
            return scaled
        rx, within = self.antennas[0], tuple(range(1, gains.ndim))
        peak = abs(self.gains).max(axis=within if each_frame else None, keepdims=each_frame)
        if not peak.all():
            raise InputError("normalize_frames cannot scale frames of zeros; remove them")
        # By the peak first, so that a path loss cannot underflow in single precision.
        np.divide(self.gains, peak, out=gains, casting="same_kind")
        if self.delays is None and not each_frame:
            power = np.square(gains.view(np.float32)).sum(dtype=np.float64)
            gains /= math.sqrt(power / (len(gains) * rx * gains.shape[-1]))
            return scaled
        every = min(max(1, self.n // 8), math.ceil(gains[..., 0].size * self.n / _MEASURED_VALUES))
        energies = (abs(scaled[some].taps(every)) ** 2 for some in self._passes())
        powers = np.concatenate([e.sum(within[:-1]).mean(1, dtype=np.float64) for e in energies])
        powers /= rx
        if not (powers.all() if each_frame else powers.any()):
            raise InputError("the paths of a frame cancel each other; remove that frame")
        gains /= np.sqrt(np.expand_dims(powers, within) if each_frame else powers.mean())
        return scaled

    def _passes(self) -> list[slice]:
        paths, taps = self.gains.shape[-2], self.max_delay + 1
        per_frame = math.prod(self.antennas) * max(paths * taps, max(paths, taps) * self.n)
        size = max(1, VALUES_PER_PASS // per_frame)
        return [slice(first, first + size) for first in range(0, len(self), size)]
