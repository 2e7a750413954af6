"""The baseline of the papers: a matched filter on a grid, and a constant false-alarm rate."""

import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, max_pool2d

from afdm_torch.channels.targets import Targets
from afdm_torch.operators.base import energy
from afdm_torch.sensing.estimator import Estimator
from afdm_torch.sensing.sounding import Sounding
from afdm_torch.support import checks, modes


class CFAREstimator(Estimator):
    """Reports the peaks that stand out of the cells around them (cell-averaging CFAR).

    It refines nothing and takes no echo out, so the grid sets its error, and a strong target's
    sidelobes hide a weak one. It measures the noise itself.

    Args:
        max_delay, max_doppler, most, false_alarm_rate, transmitter: as in `TargetEstimator`.
        oversampling: the grid's points in a cell, along each axis.
        guard, training: the cells on each side of a peak that are skipped, and then averaged.
    """

    def __init__(
        self,
        max_delay: float,
        max_doppler: float,
        most: int = 4,
        false_alarm_rate: float = 0.01,
        transmitter: Mapping[str, nn.Module] | None = None,
        oversampling: int = 1,
        guard: int = 1,
        training: int = 3,
    ) -> None:
        super().__init__(max_delay, max_doppler, most, false_alarm_rate, transmitter)
        self.oversampling = checks.whole("oversampling", oversampling, 1, 16)
        self.guard = checks.whole("guard", guard, 0, 16)
        self._reach = self.guard + checks.whole("training", training, 1, 16)

    @modes.no_derivative()
    def estimate(self, sounding: Sounding, received: Tensor, noise_var: Tensor) -> Targets:
        fine, margin = self.oversampling, self.oversampling * self._reach
        last, half = (round(k * fine) for k in (self.max_delay, self.max_doppler / sounding.cell))
        delays, dopplers = (
            torch.arange(low - margin, high + margin + 1).to(noise_var) * (cell / fine)
            for low, high, cell in ((0, last, 1), (-half, half, sounding.cell))
        )
        matched = sounding.matched(received, delays, dopplers)
        powers = energy(matched)

        def around(pool: Callable[..., Tensor], reach: int) -> Tensor:
            inner = powers[:, margin - reach :, margin - reach :]
            return pool(inner, 2 * reach + 1, 1)[:, : last + 1, : 2 * half + 1].flatten(1)

        outer, inner = ((2 * k * fine + 1) ** 2 for k in (self._reach, self.guard))
        sums = outer * around(avg_pool2d, margin) - inner * around(avg_pool2d, self.guard * fine)
        own = around(avg_pool2d, 0)
        # Noise passes a times the mean of m cells with the chance (1 + a/m)^-m.
        averaged, chance = (outer - inner) / fine**2, self.false_alarm_rate / own.shape[1]
        factor = averaged * math.expm1(-math.log(chance) / averaged)
        peaks = own * (own == around(max_pool2d, fine))
        passes = peaks > factor * sums / (outer - inner)
        ranks = peaks + passes * peaks.amax(1, keepdim=True)
        order = ranks.argsort(1, descending=True)[:, torch.arange(self.most) % own.shape[1]]
        is_first_time = torch.arange(self.most, device=own.device) < own.shape[1]
        row, column = order // (2 * half + 1) + margin, order % (2 * half + 1) + margin
        gains = matched.flatten(1).gather(1, row * len(dopplers) + column)
        found = passes.gather(1, order) & is_first_time
        return Targets(
            delays[row], dopplers[column], gains / sounding.energy.sqrt()[:, None], found
        )
