"""Maximum likelihood with two learned parts: what the transmitter does, and a correction."""

import torch
from torch import Tensor, nn

from afdm_torch.channels.targets import Targets
from afdm_torch.hardware.oversampling import keep_band, oversample
from afdm_torch.operators.base import energy, mean_energy
from afdm_torch.sensing.estimator import TargetEstimator
from afdm_torch.sensing.search import TargetSearch, evenly
from afdm_torch.sensing.sounding import Sounding
from afdm_torch.support import checks, modes
from afdm_torch.support.modules import zeroed

_KNOTS, _LARGEST_AMPLITUDE, _OVERSAMPLING = 13, 3.0, 4  # of the amplifier's curve
_PATCH, _PATCH_REACH = 5, 1.2  # points along each axis around the first target, and their cells
_PER_TARGET, _PER_FRAME = 8, 4  # features
_WIDEST = 0.5  # cells, of the deviation in whose units the network moves a target


class LearnedTargetEstimator(TargetEstimator):
    """It starts as `TargetEstimator`, and keeps that one's decisions on what is found.

    It learns the curve of the transmitter's amplifier, which it is never told. A small network
    then moves each target. It sees the fit, and what one target alone would leave around itself.

    Args:
        hidden: the network's width.
        amplifier: whether it learns a curve.
    """

    def __init__(
        self,
        max_delay: float,
        max_doppler: float,
        most: int = 4,
        false_alarm_rate: float = 0.01,
        count: int | None = None,
        within: float | None = None,
        echo_power: float | None = None,
        hidden: int = 128,
        amplifier: bool = True,
    ) -> None:
        own = most, false_alarm_rate, None, count, within, echo_power
        super().__init__(max_delay, max_doppler, *own)
        self.hidden = checks.whole("hidden", hidden, 1, 4096)
        self.amplifier = checks.flag("amplifier", amplifier)
        self.curve = nn.Parameter(torch.zeros(_KNOTS, 2)) if amplifier else None
        inputs = 2 * _PATCH**2 + _PER_TARGET * self.most + _PER_FRAME
        self.network = nn.Sequential(
            *(nn.Linear(inputs, hidden), nn.SiLU(), nn.Linear(hidden, hidden), nn.SiLU()),
            zeroed(nn.Linear(hidden, 3 * self.most)),
        )

    def sent(self, samples: Tensor, prefix: int) -> Tensor:
        if self.curve is None:
            return samples
        early, frame = samples.tensor_split([prefix], 1)
        fine = oversample(frame, _OVERSAMPLING)
        place = (fine.detach().abs() * ((_KNOTS - 1) / _LARGEST_AMPLITUDE)).clamp(
            max=_KNOTS - 1.001
        )
        # Each knot adds to the one before, so that rare amplitudes follow the common ones.
        knots, below = torch.view_as_complex(self.curve.cumsum(0) / 4).to(fine.dtype), place.long()
        change = fine * (knots[below] + (place - below) * knots.diff()[below])
        bent = frame + keep_band(change, _OVERSAMPLING)
        bent = bent * (mean_energy(frame) / mean_energy(bent)).sqrt()[:, None]
        tail = slice(frame.shape[1] - prefix, None)
        turn = (early * frame[:, tail].conj() + 1e-30).sgn()
        return torch.cat([turn * bent[:, tail], bent], 1)

    def estimate(self, sounding: Sounding, received: Tensor, noise_var: Tensor) -> Targets:
        found, first = self.searched(sounding, received, noise_var)
        cells, places = first.region.cells, found.places
        if sounding.spectra.requires_grad:
            places = places + _following(first, sounding, found)
        deviations = _deviations(first, found)
        features = _features(first, found, deviations).to(next(self.network.parameters()).dtype)
        moves = self.network(features).to(places.dtype).view(len(places), 3, self.most)
        pull = moves[:, 2:].tanh() * (deviations / _WIDEST) * (first.fit.places - found.places)
        places = places + pull + moves[:, :2] * deviations * cells
        return found._replace(delays=places[:, 0], dopplers=places[:, 1])


def _following(search: TargetSearch, sounding: Sounding, found: Targets) -> Tensor:
    """Zero, with the derivative of the refined places by what was sent."""
    moves = torch.zeros_like(found.places)
    counts = found.found.sum(1)
    for count in set(counts.tolist()) - {0}:
        rows = (counts == count).nonzero()[:, 0]
        places = found.places[rows, :, :count]
        step = search.step(sounding[rows].fit(search.received[rows], places, search.ridge[rows]))
        moves[rows, :, :count] = step - step.detach()
    return moves


@modes.no_derivative()
def _deviations(search: TargetSearch, found: Targets) -> Tensor:
    """`[batch, 1, most]`, in cells: about each target's bound, which grows beside another."""
    noise = search.noise_var / search.sounding.energy
    places = found.places / search.region.cells
    apart = (places[..., None] - places[:, :, None]).square().sum(1)
    others = found.found[:, None] & ~torch.eye(
        apart.shape[1], dtype=torch.bool, device=apart.device
    )
    nearest = apart.where(others, 1).amin(2).clamp(1e-2, 1)
    variances = noise[:, None] / (energy(found.gains) * nearest**2 + 1e-30)
    return variances.sqrt().clamp(max=_WIDEST)[:, None]


@modes.no_derivative()
def _features(first: TargetSearch, found: Targets, deviations: Tensor) -> Tensor:
    """None of them changes with the echo's scale or phase."""
    region, fit, sounding = first.region, first.fit, first.sounding
    (low, high), noise = region.ends, first.noise_var[:, None]
    steps = evenly(-_PATCH_REACH, _PATCH_REACH, 2 * _PATCH_REACH / (_PATCH - 1), noise)
    patch = sounding.matched_around(fit.residual, fit.places, steps, steps * region.cell)
    # A gain's phase is that at time 0, and the network should see that of the middle.
    middle = (-1j * torch.pi * steps).exp()
    patch = (patch * middle).flatten(1) * fit.gains.sgn().conj() / noise.sqrt()
    apart = (found.places - fit.places) / region.cells
    turns = found.gains.sgn() * fit.gains.sgn().conj() * (-1j * torch.pi * apart[:, 1]).exp()
    sizes = (found.gains.abs() / (fit.gains.abs() + 1e-30)).clamp(max=2)
    of_targets = [*apart.asinh().unbind(1), turns.real, turns.imag, sizes, found.found.to(sizes)]
    of_targets += [deviations[:, 0].log() / 2 + 1, torch.where(found.found, sizes + 1e-2, 1).log()]
    snr = energy(fit.gains) * sounding.energy[:, None] / noise
    where = (2 * fit.places - low - high) / (high - low + 1e-9)
    of_frame = [snr.log1p() / 2 - 2, (first.evidence / first.threshold).clamp(max=2)[:, None]]
    parts = [torch.view_as_real(patch).flatten(1).asinh() / 2, *of_targets, *of_frame]
    return torch.cat([*parts, where[..., 0]], 1)
