"""The root-raised-cosine pair between a link's samples and the oversampled signal."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from afdm_torch.support import building, checks, modes
from afdm_torch.support.checks import InputError

_SPAN_TIMES_ROLLOFF = 3  # the tails beyond leak about 50 dB below the band. Part of the format.


def root_raised_cosine(frequencies: Tensor, rolloff: float) -> Tensor:
    """The amplitude response, for frequencies in units of the link's sample rate."""
    slope = ((frequencies.abs() - (1 - rolloff) / 2) / rolloff).clamp(0, 1)
    return torch.cos(math.pi / 2 * slope) * (slope < 1)


@dataclass(frozen=True)
class Pulse:
    """A filter at each end. Together they are a raised cosine, which keeps the samples apart.

    Attributes:
        rolloff: the signal is `1 + rolloff` times as wide as the link's sample rate.
        oversampling: how many samples are sent for each of the link's.

    >>> pulse = Pulse(rolloff=0.25, oversampling=4)
    >>> sent = pulse.shape(torch.tensor([[1, -1, 1j]]))
    >>> sent.shape[1], pulse.match(sent).real.round().int().tolist()
    (108, [[1, -1, 0]])
    """

    rolloff: float = 0.25
    oversampling: int = 4

    def __post_init__(self) -> None:
        object.__setattr__(self, "rolloff", checks.number("rolloff", self.rolloff, 0.05, 1))
        factor = checks.whole("oversampling", self.oversampling, 2, 64)
        object.__setattr__(self, "oversampling", factor)

    @classmethod
    def of(cls, setting: object) -> "Pulse | None":
        if setting is None or isinstance(setting, Pulse):
            return setting
        if not isinstance(setting, Mapping):
            raise InputError(
                f"pulse must be as in {{rolloff: 0.25, oversampling: 4}} (got {setting!r})"
            )
        return building.call("pulse", cls, setting)

    @property
    def span(self) -> int:
        """The link's samples by which the filter reaches to each side."""
        return math.ceil(_SPAN_TIMES_ROLLOFF / self.rolloff - 1e-9)

    @modes.full_precision
    def shape(self, samples: Tensor) -> Tensor:
        """`[..., t]` to `[..., (t + 2·span)·oversampling]`, at the same mean power."""
        padded = torch.nn.functional.pad(samples, (self.span, self.span))
        return self.shape_cyclically(padded)

    @modes.full_precision
    def shape_cyclically(self, samples: Tensor) -> Tensor:
        """For samples that repeat, so that there are no ends."""
        spectrum = torch.fft.fft(samples).tile(self.oversampling)
        return torch.fft.ifft(spectrum * self._response(spectrum))

    @modes.full_precision
    def match(self, fine: Tensor) -> Tensor:
        """The way back from `shape`: the matched filter, sampled at the right times."""
        filtered = torch.fft.ifft(torch.fft.fft(fine) * self._response(fine))
        samples = filtered[..., :: self.oversampling] / self.oversampling
        return samples[..., self.span : -self.span]

    def _response(self, like: Tensor) -> Tensor:
        """The spectrum of the filter as it is cut off, at the length of `like`."""
        factor, reach = self.oversampling, self.span * self.oversampling
        grid = torch.fft.fftfreq(256 * reach, 1 / factor, dtype=torch.float64, device="cpu")
        whole = torch.fft.ifft(root_raised_cosine(grid, self.rolloff)).real * factor
        times = torch.arange(-reach, reach + 1, device="cpu")
        taps = whole.new_zeros(like.shape[-1]).index_add(0, times % like.shape[-1], whole[times])
        return torch.fft.fft(taps).real.to(like.device, like.dtype.to_real())
