"""One round of expectation propagation with a single prior variance per frame."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from afdm_torch.channels.operator import Operator, mean_energy
from afdm_torch.constellation import Constellation
from afdm_torch.detectors.base import TINY
from afdm_torch.detectors.linear import scaled, unbiased_solve

STATISTICS = 9
_VARIANCE_FLOOR = 1e-4
_LARGEST_DIVERGENCE = 0.9


@dataclass(frozen=True)
class Problem:
    """Frames to detect. Where `data` is given, all other symbols are known to be zero."""

    y: Tensor
    h: Operator
    noise_var: Tensor
    data: Tensor | None

    @classmethod
    def of(cls, y: Tensor, h: Operator, noise_var: Tensor) -> "Problem":
        y, h, data = h.relax(y)
        return cls(y, h, noise_var[:, None], data)

    def on_data(self, values: Tensor) -> Tensor:
        return values if self.data is None or values.shape[1] == 1 else values[:, self.data]

    def zero_known(self, values: Tensor) -> Tensor:
        if self.data is None:
            return values
        return values * values.real.new_zeros(values.shape[1]).index_fill(0, self.data, 1)

    def __getitem__(self, frames: Tensor) -> "Problem":
        return Problem(self.y[frames], self.h[frames], self.noise_var[frames], self.data)


class State(NamedTuple):
    """What a round hands to the next. Values per frame are `[batch, 1]`."""

    prior_mean: Tensor
    prior_variance: Tensor
    estimate: Tensor  # symbol + CN(0, error), the input of the demapper
    error: Tensor
    posterior_mean: Tensor
    posterior_variance: Tensor
    misfit: Tensor  # |y - H·(nearest points)|² / N0, about m when they are right
    change: Tensor  # how far the estimate moved, in units of its error variance
    memory: Tensor

    def select(self, frames: Tensor) -> "State":
        return State(*(value[frames] for value in self))


class Controls(NamedTuple):
    """The settings of one round, as floats or `[batch, 1]`. The defaults give plain VAMP."""

    damping: Tensor | float
    momentum: Tensor | None = None
    denoiser_scale: Tensor | float = 1.0
    onsager_scale: Tensor | float = 1.0
    prior_scale: Tensor | float = 1.0
    output_scale: Tensor | float = 1.0


# From a function giving the round's statistics, and the memory, to controls and new memory.
Controller = Callable[[Callable[[], Tensor], Tensor], tuple[Controls, Tensor]]


def first_state(problem: Problem, memory_size: int) -> State:
    batch, _, n = problem.h.shape
    zeros, ones = problem.y.new_zeros(batch, n), torch.ones_like(problem.noise_var)
    variance = ones if problem.data is None else ones * len(problem.data) / n
    memory = ones.new_zeros(batch, memory_size)
    return State(zeros, variance, zeros, ones, zeros, variance, ones, ones, memory)


def next_state(
    problem: Problem, state: State, constellation: Constellation, control: Controller
) -> State:
    y, h, noise_var = problem.y, problem.h, problem.noise_var
    residual = y - h(state.prior_mean)
    step, error = unbiased_solve(residual, h, (noise_var / state.prior_variance)[:, 0], "auto")
    estimate, error = state.prior_mean + step, error * state.prior_variance

    with torch.no_grad():
        nearest = problem.zero_known(constellation.nearest(estimate))
        misfit = mean_energy(y - h(nearest))[:, None] * (h.shape[1] / noise_var)
        change = _relative_energy(estimate - state.estimate, error)

    @torch.no_grad()
    def statistics() -> Tensor:
        power, typical_error = h.power()[:, None], 1 / (1 / error).mean(1, keepdim=True)
        ratios = [
            state.prior_variance,
            typical_error,
            noise_var / (power + TINY),
            state.posterior_variance / typical_error,
            change,
            misfit / h.shape[1],
            mean_energy(residual)[:, None] / (state.prior_variance * power + noise_var),
            _relative_energy(step, error + state.prior_variance),
            _relative_energy(estimate - nearest, error),
        ]
        return torch.cat(ratios, 1).clamp(1e-4, 1e3).log()

    controls, memory = control(statistics, state.memory)
    if controls.momentum is not None:
        estimate = estimate + scaled(estimate - state.estimate, controls.momentum)
    mean, spread = constellation.posterior(estimate, error * controls.denoiser_scale)
    mean, spread = problem.zero_known(mean), problem.zero_known(spread).mean(1, keepdim=True)
    variance = _extrinsic_variance(spread, error * controls.denoiser_scale)
    onsager = controls.onsager_scale * variance / (error * controls.denoiser_scale)
    extrinsic = mean + scaled(mean - estimate, onsager)

    fresh = 1 - controls.damping * torch.ones_like(spread)
    prior_mean = state.prior_mean + scaled(extrinsic - state.prior_mean, fresh)
    # Errors of successive means are correlated, so deviations mix better than variances.
    deviation = state.prior_variance.sqrt().lerp(variance.sqrt(), fresh)
    prior_variance = (deviation.square() * controls.prior_scale).clamp(1e-14, 4)
    error = error * controls.output_scale
    return State(prior_mean, prior_variance, estimate, error, mean, spread, misfit, change, memory)


def _extrinsic_variance(spread: Tensor, error: Tensor) -> Tensor:
    """The v for which a Gaussian prior gives the same mean posterior variance, `spread`."""
    floor = _VARIANCE_FLOOR * error.amin(1, keepdim=True).clamp_max(1)
    spread = spread + floor
    if error.shape[1] == 1:
        return spread / (1 - (spread / error).clamp_max(_LARGEST_DIVERGENCE))
    variance = spread
    for _ in range(4):
        share = (error / (error + variance)).mean(1, keepdim=True)
        variance = spread / share.clamp_min(1 - _LARGEST_DIVERGENCE)
    return variance


def _relative_energy(values: Tensor, variance: Tensor) -> Tensor:
    if variance.shape[1] == 1:
        return mean_energy(values)[:, None] / variance
    return mean_energy(values * variance.rsqrt())[:, None]
