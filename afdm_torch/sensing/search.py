"""Maximum likelihood for several targets: a matched filter finds each, and all are refined."""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from afdm_torch.operators.base import energy, mean_energy
from afdm_torch.receivers.estimators.pursuit import vertex
from afdm_torch.sensing.sounding import Fit, Sounding

STEPS_PER_CELL = 3  # of the matched filter's grid, between whose points a peak loses at most 0.8 dB
_MOST_STEPS, _LONGEST_STEP = 30, 0.3  # of the refinement; the latter in cells
_NEGLIGIBLE = 3e-3  # nats
# Of the threshold, for a peak to be refined. The grid may miss a fifth of its height, and within
# 1.5 cells of another target a peak shows far less than it explains.
_WORTH_FITTING, _WORTH_BESIDE_ANOTHER, _BESIDE = 0.75, 0.35, 1.5
_SURELY_NOISE = 4.0  # standard errors by which a residual must exceed the noise to stand for it


@dataclass(frozen=True)
class Region:
    """What is searched, and what an estimator has been told of the targets in it."""

    delays: Tensor
    dopplers: Tensor
    cell: float
    count: int | None
    within: float | None

    @property
    def cells(self) -> Tensor:
        """The size of a cell, to divide places by."""
        return self.delays.new_tensor([[1], [self.cell]])

    @property
    def ends(self) -> tuple[Tensor, Tensor]:
        low, high = (torch.stack([self.delays[k], self.dopplers[k]])[:, None] for k in (0, -1))
        return low, high

    def drawn_in(self, places: Tensor) -> Tensor:
        """With no target further from the first than it has been told."""
        if self.within is None:
            return places
        apart = places - places[..., :1]
        far = (apart / self.cells).norm(dim=1, keepdim=True) / self.within
        return places[..., :1] + apart / far.clamp_min(1)

    def distances(self, place: Tensor) -> Tensor:
        """From `[batch, 2]` to each point of the grid, in cells: `[batch, delays, dopplers]`."""
        across = (self.dopplers - place[:, 1:]) / self.cell
        return torch.hypot((self.delays - place[:, :1])[..., None], across[:, None])


def evenly(low: float, high: float, step: float, like: Tensor) -> Tensor:
    """From end to end, in steps of at most that size."""
    count = math.ceil((high - low) / step - 1e-9) + 1
    return torch.linspace(low, high, count, dtype=like.dtype.to_real(), device=like.device)


def threshold(extents: Tensor, rate: float) -> Tensor:
    """The level T that the matched filter's peak passes with this chance, if there is only noise.

    `extents` are the region's sides times the `spreads`, a and b. The number of peaks above T
    is nearly Poisson. Its mean is the Euler characteristic of a χ² field (Worsley, 1994):

        e^-T · (1 + (a + b)·√(T/π) + a·b·(2T - 1)/2π).
    """
    level = torch.full_like(extents[:, 0], 1 - math.log(rate))
    for _ in range(6):
        peaks = extents.sum(1) * (level / math.pi).sqrt()
        peaks = 1 + peaks + extents.prod(1) * (2 * level - 1).clamp_min(0) / (2 * math.pi)
        level = (peaks / -math.log1p(-rate)).log()
    return level


def _taken(value: Any, frames: Tensor) -> Any:
    return Fit(*(part[frames] for part in value)) if isinstance(value, Fit) else value[frames]


@dataclass(frozen=True)
class TargetSearch:
    """A `Search` for targets.

    Attributes:
        ridge: as in `Sounding.fit`. It keeps two close echoes from cancelling with huge gains.
        evidence: the nats that the latest target has added.
    """

    region: Region
    sounding: Sounding
    received: Tensor
    noise_var: Tensor
    ridge: Tensor
    threshold: Tensor
    evidence: Tensor
    fit: Fit

    @classmethod
    def start(
        cls, region: Region, sounding: Sounding, received: Tensor, noise_var: Tensor, rate: float
    ) -> "TargetSearch":
        power, (low, high) = mean_energy(received) + 1e-30, region.ends
        noise_var = noise_var + power * (100 * torch.finfo(power.dtype).eps) ** 2
        ridge = noise_var / power.maximum(noise_var) * sounding.energy / received.shape[1] + 1e-30
        level = threshold(sounding.spreads() * (high - low)[:, 0], rate)
        none, cost = power.new_zeros(len(power), 2, 0), energy(received).sum(1)
        fit = Fit(none, none[:, 0] + 0j, received, cost, none[:, :0], none[:, 0])
        return cls(region, sounding, received, noise_var, ridge, level, level + math.inf, fit)

    def __getitem__(self, frames: Tensor) -> "TargetSearch":
        own = {name: value for name, value in vars(self).items() if name != "region"}
        other = copy.copy(self)
        vars(other).update({name: _taken(value, frames) for name, value in own.items()})
        return other

    @property
    def count(self) -> int:
        return self.fit.places.shape[2]

    @property
    def holds(self) -> Tensor:
        """Whether the latest target is taken to be one."""
        told = self.region.count
        return self.evidence > (self.threshold if told is None else -math.inf)

    @property
    def goes_on(self) -> Tensor:
        if self.region.count is not None:
            return self.holds & (self.count < self.region.count)
        peak = self.scores.flatten(1).amax(1) / self.noise(self.fit)
        apart = ((self.fit.places - self.peak) / self.region.cells).norm(dim=1)
        share = torch.where((apart < _BESIDE).any(1), _WORTH_BESIDE_ANOTHER, _WORTH_FITTING)
        return self.holds & (peak > share * self.threshold)

    @cached_property
    def scores(self) -> Tensor:
        """The energy that one more echo would explain, at each point of the grid."""
        region = self.region
        scores = energy(self.sounding.matched(self.fit.residual, region.delays, region.dopplers))
        if region.within is None or not self.count:
            return scores
        return scores * (region.distances(self.fit.places[..., 0]) <= region.within)

    def noise(self, fit: Fit) -> Tensor:
        """The given variance, unless the residual shows more, as it does behind an amplifier."""
        margin, left = 1 + _SURELY_NOISE / self.received.shape[1] ** 0.5, mean_energy(fit.residual)
        return left.where(left > margin * self.noise_var, self.noise_var)

    @cached_property
    def peak(self) -> Tensor:
        """The place of the highest score, `[batch, 2, 1]`, between the grid's points."""
        sizes, rows = self.scores.sqrt(), torch.arange(len(self.scores), device=self.scores.device)
        cell = sizes.flatten(1).argmax(1)
        delay, doppler, places = cell // sizes.shape[2], cell % sizes.shape[2], []
        for line, at, axis in (
            (sizes[rows, :, doppler], delay, self.region.delays),
            (sizes[rows, delay], doppler, self.region.dopplers),
        ):
            near = (at[:, None] + torch.arange(-1, 2, device=at.device)).clamp(0, len(axis) - 1)
            step = (axis[-1] - axis[0]) / max(1, len(axis) - 1)
            places.append(axis[at] + step * vertex(*line.gather(1, near).unbind(1)))
        return torch.stack(places, 1)[..., None].clamp(*self.region.ends)

    def extended(self) -> "TargetSearch":
        fit = self._refined(torch.cat([self.fit.places, self.peak], 2))
        return replace(self, fit=fit, evidence=(self.fit.cost - fit.cost) / self.noise(fit))

    def _refined(self, places: Tensor) -> Fit:
        """Gauss-Newton steps, which shrink where they do not lower the cost."""
        best = self.sounding.fit(self.received, places, self.ridge)
        rows, shares = torch.arange(len(places), device=places.device), torch.ones_like(best.cost)
        for _ in range(_MOST_STEPS):
            own = _taken(best, rows)
            moved = (own.places + shares[:, None, None] * self.step(own)).clamp(*self.region.ends)
            promise = ((moved - own.places).flatten(1) * own.slope).sum(1)
            going = promise > _NEGLIGIBLE * self.noise_var[rows]
            if not going.any():
                break
            rows, shares = rows[going], shares[going]
            trial = self.sounding[rows].fit(self.received[rows], moved[going], self.ridge[rows])
            is_better = trial.cost < best.cost[rows]
            for kept, new in zip(best, trial, strict=True):
                kept[rows[is_better]] = new[is_better]
            shares = torch.where(is_better, (2 * shares).clamp(max=1), shares / 4)
        return best

    def step(self, fit: Fit) -> Tensor:
        """Towards the least cost, `[batch, 2, targets]`."""
        step = torch.linalg.solve_ex(fit.curvature, fit.slope[..., None]).result
        step = step.view(fit.places.shape).nan_to_num(0, 0, 0)
        longest = (step / self.region.cells).abs().amax((1, 2), keepdim=True)
        return step / (longest / _LONGEST_STEP).clamp_min(1)
