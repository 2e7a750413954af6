"""What was sent, as the echoes that it can give: the model behind the radar and its estimators."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.channels.targets import doppler_cell
from afdm_torch.operators.base import energy
from afdm_torch.receivers.estimators.pursuit import ridge_solve

_SPARE_TONES = 8  # with these, what is left out lies over 80 dB down


class Fit(NamedTuple):
    """The best gains of echoes at `places`, which are `[batch, 2, targets]`.

    Attributes:
        cost: the energy of the `residual`, plus the price of the gains.
        curvature, slope: of half the cost over the places, negated for the slope. Delays go first.
    """

    places: Tensor
    gains: Tensor
    residual: Tensor
    cost: Tensor
    curvature: Tensor
    slope: Tensor


@dataclass(frozen=True)
class Sounding:
    """An echo is `exp(-j2π ν t/n) s(t - τ)`, where s is the sent frame, interpolated by DFT.

    The DFT spans the frame if the prefix is a copy of its end, and else the prefix too. Time is 0
    after the first frame's prefix. Received samples are `[batch, frames · n]`, without prefixes.

    Attributes:
        spectra: `[batch, frames, frequencies]`.
    """

    spectra: Tensor
    n: int
    prefix: int

    @classmethod
    def of(cls, samples: Tensor, n: int) -> "Sounding":
        """From the sent samples, `[batch, frames, prefix + n]`."""
        prefix = samples.shape[2] - n
        is_cyclic = torch.isclose(samples[..., :prefix], samples[..., n:], 1e-4, 1e-4).all()
        return cls(torch.fft.fft(samples[..., prefix:] if is_cyclic else samples), n, prefix)

    def __getitem__(self, frames: Tensor | slice) -> "Sounding":
        return replace(self, spectra=self.spectra[frames])

    @property
    def cell(self) -> float:
        return doppler_cell(self.n, self.prefix, self.spectra.shape[1])

    @property
    def energy(self) -> Tensor:
        """Of an echo of unit gain, `[batch]`."""
        return energy(self.spectra).sum((1, 2)) * (self.n / self.spectra.shape[2] ** 2)

    def echoes(self, places: Tensor, early: int = 0) -> Tensor:
        """`[batch, targets, frames, early + n]`, each of unit gain."""
        delayed = torch.fft.ifft(self._delayed(places))
        index = torch.arange(-early - self.n, 0, device=places.device) % delayed.shape[3]
        return delayed[..., index] * _tone(-places[:, 1, :, None, None] * self._times(early))

    def fit(self, received: Tensor, places: Tensor, ridge: Tensor) -> Fit:
        """`ridge` is the noise over the gains' expected power, `[batch]`."""
        rows, count = self._with_slopes(places), places.shape[2]
        atoms, gram, ridge = rows[:, :count], rows.conj() @ rows.mT, ridge[:, None, None]
        wanted = torch.cat([atoms.conj() @ received[..., None], gram[:, :count, count:]], 2)
        solved = ridge_solve(gram[:, :count, :count], wanted, ridge)
        gains, both = solved[..., 0], solved[..., 0].tile(2)
        residual = received - (gains[..., None] * atoms).sum(1)
        cost = energy(residual).sum(1) + ridge[:, 0, 0] * energy(gains).sum(1)
        # What the slopes add beyond the echoes themselves, since the gains follow the places.
        beyond = gram[:, count:, count:] - gram[:, count:, :count] @ solved[..., 1:]
        curvature = (both.conj()[..., None] * beyond * both[:, None]).real
        slope = (both.conj() * (rows[:, count:].conj() @ residual[..., None])[..., 0]).real
        return Fit(places, gains, residual, cost, curvature, slope)

    def matched(self, received: Tensor, delays: Tensor, dopplers: Tensor) -> Tensor:
        """The matched filter, `[batch, delays, dopplers]`, scaled to give noise its own variance.

        Several frames are each filtered at a few Dopplers, which are interpolated and then joined.
        """
        (frames, size), times = self.spectra.shape[1:], self._times()
        tones, weights = _tone(dopplers[:, None] * times[0]), None
        if frames > 1:
            weights, tones = _few_tones(tones, float(dopplers.max() - dopplers.min()))
        turned = received.view(-1, frames, 1, self.n) * tones
        spectra = torch.fft.fft(pad(turned, (size - self.n, 0)) if size > self.n else turned)
        ramps = _tone(self._frequencies()[:, None] * delays)
        found = (spectra * self.spectra.conj()[:, :, None]) @ ramps
        if weights is not None:
            joined = _tone(dopplers[:, None] * times[:, 0])[..., None] * weights[:, None]
            found = (joined.flatten(1) @ found.flatten(1, 2))[:, None]
        return found[:, 0].mT / (size * self.energy.sqrt() + 1e-30)[:, None, None]

    def matched_around(
        self, received: Tensor, place: Tensor, delays: Tensor, dopplers: Tensor
    ) -> Tensor:
        """`matched` on a grid that counts from each frame's own `place`, `[batch, 2, 1]`."""
        at_rest = received * _tone(place[:, 1] * self._times().ravel())
        return replace(self, spectra=self._delayed(place)[:, 0]).matched(at_rest, delays, dopplers)

    def spreads(self) -> Tensor:
        """`[batch, 2]`: 2π times the RMS width of the spectrum, and of the frames in time."""
        in_time = energy(torch.fft.ifft(self.spectra)[..., -self.n :]).flatten(1)
        pairs = (energy(self.spectra).sum(1), self._frequencies()), (in_time, self._times().ravel())
        widths = []
        for weights, places in pairs:
            weights = weights / (weights.sum(1, keepdim=True) + 1e-30)
            widths.append((weights * (places - (weights @ places)[:, None]).square()).sum(1))
        return 2 * math.pi * torch.stack(widths, 1).sqrt()

    def _with_slopes(self, places: Tensor) -> Tensor:
        """`[batch, 3 · targets, samples]`: the echoes, and their slopes in delay and Doppler."""
        spectra, times = self._delayed(places), self._times()
        both = torch.stack([spectra, spectra * (-2j * math.pi * self._frequencies())], 1)
        both = torch.fft.ifft(both)[..., -self.n :] * _tone(-places[:, 1:, :, None, None] * times)
        turning = both[:, :1] * (-2j * math.pi * (times - times.mean()))
        return torch.cat([both, turning], 1).flatten(3).flatten(1, 2)

    def _delayed(self, places: Tensor) -> Tensor:
        return self.spectra[:, None] * _tone(-places[:, 0, :, None, None] * self._frequencies())

    def _frequencies(self) -> Tensor:
        return torch.fft.fftfreq(self.spectra.shape[2], **self._real)

    def _times(self, early: int = 0) -> Tensor:
        """`[frames, early + n]`, over n."""
        starts = torch.arange(self.spectra.shape[1], **self._real) * (self.n + self.prefix)
        return (starts[:, None] + torch.arange(-early, self.n, **self._real)) / self.n

    @property
    def _real(self) -> dict[str, Any]:
        return {"dtype": self.spectra.dtype.to_real(), "device": self.spectra.device}


def _tone(cycles: Tensor) -> Tensor:
    """As `phasor`, in the given precision, which is enough for these few cycles."""
    angle = 2 * math.pi * cycles
    return torch.complex(angle.cos(), angle.sin())


def _few_tones(tones: Tensor, span: float) -> tuple[Tensor, Tensor]:
    """Weights and rows whose product is `tones`. A span of Dopplers needs about that many rows."""
    count = math.ceil(1.2 * span) + _SPARE_TONES
    some = torch.linspace(0, len(tones) - 1, min(len(tones), 2 * count)).round().long()
    rows = torch.linalg.svd(tones[some], full_matrices=False).Vh[:count]
    return tones @ rows.mH, rows
