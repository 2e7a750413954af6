"""The maximum-likelihood estimator, and what all estimators of targets share."""

import inspect
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

from afdm_torch.channels.targets import MOST_TARGETS, Targets
from afdm_torch.hardware.stages import Stages
from afdm_torch.receivers import batches
from afdm_torch.receivers.estimators.pursuit import pursue
from afdm_torch.sensing.echoes import as_frames
from afdm_torch.sensing.posterior import mean_of_one, mean_of_two
from afdm_torch.sensing.search import STEPS_PER_CELL, Region, TargetSearch, evenly
from afdm_torch.sensing.sounding import Sounding
from afdm_torch.support import checks, modes
from afdm_torch.support.checks import VALUES_PER_PASS, InputError
from afdm_torch.waveforms.base import Waveform


def estimates_targets(model: object) -> bool:
    """Whether a model, or a class, is called as `(y, x, waveform, noise_var)`."""
    forward = getattr(model, "forward", None)
    return callable(forward) and "waveform" in inspect.signature(forward).parameters


class Estimator(nn.Module):
    """`estimator(y, x, waveform, noise_var)` gives `Targets`. A subclass implements `estimate`.

    `y` is the demodulated echo and `x` the whole frame that was sent. Both are `[batch, n]`, or
    `[batch, frames, n]` for frames sent back to back.
    """

    def __init__(
        self,
        max_delay: float,
        max_doppler: float,
        most: int,
        false_alarm_rate: float,
        transmitter: Mapping[str, nn.Module] | None,
    ) -> None:
        super().__init__()
        self.max_delay = checks.number("max_delay", max_delay, 0, checks.MAX_N)
        self.max_doppler = checks.number("max_doppler", max_doppler, 0, checks.MAX_N)
        self.most = checks.whole("most", most, 1, MOST_TARGETS)
        self.false_alarm_rate = checks.number("false_alarm_rate", false_alarm_rate, 1e-12, 0.5)
        self.transmitter = Stages.of("transmitter", transmitter)

    @modes.full_precision
    def forward(
        self, y: Tensor, x: Tensor, waveform: Waveform, noise_var: float | Tensor
    ) -> Targets:
        heard, frames = as_frames("y", y, waveform), as_frames("x", x, waveform)
        if heard.shape != frames.shape:
            raise InputError(f"x must have the shape of y, {list(y.shape)} (got {list(x.shape)})")
        if self.max_delay > waveform.prefix or self.max_doppler > waveform.n / 2:
            raise InputError(
                f"max_delay must be at most the prefix, {waveform.prefix}, and max_doppler at most "
                f"n/2, beyond which it is ambiguous (got {self.max_delay:g}, {self.max_doppler:g})"
            )
        noise_var = checks.per_frame("noise_var", noise_var, y)
        sent = self.sent(waveform.modulate(frames.to(y.dtype).flatten(0, 1)), waveform.prefix)
        sounding = Sounding.of(sent.unflatten(0, frames.shape[:2]), waveform.n)
        received = waveform.to_time(heard.flatten(0, 1)).reshape(len(y), -1)
        dopplers = 8 * (self.max_doppler + 1)
        each = received.shape[1] * dopplers * max(1, self.max_delay * heard.shape[1] / waveform.n)
        size = max(1, int(VALUES_PER_PASS / each))
        passes = (slice(first, first + size) for first in range(0, len(y), size))
        return batches.joined(
            [self.estimate(sounding[k], received[k], noise_var[k]) for k in passes]
        )

    def sent(self, samples: Tensor, prefix: int) -> Tensor:
        """What left the transmitter, as far as can be known."""
        for name in (name for name in self.transmitter if not self.transmitter.is_random(name)):
            samples = self.transmitter.run(name, samples, prefix, 0)
        return samples

    def estimate(self, sounding: Sounding, received: Tensor, noise_var: Tensor) -> Targets:
        raise NotImplementedError


class TargetEstimator(Estimator):
    """Maximum likelihood, for an unknown number of targets.

    A matched filter finds the strongest echo in what the targets so far leave, and Gauss-Newton
    steps refine all of them together. A target is found if it explains more than noise would.

    Args:
        max_delay, max_doppler: it searches from 0, and to both sides, in the units of `Paths`.
        most: how many targets it can report.
        false_alarm_rate: the share of frames in which noise may pass for a target.
        transmitter: the link's stages, if it is told them.
        count: the number of targets, if it is told that.
        within: the cells within which all lie around the strongest, if it is told that.
        echo_power: the mean power per sample of one echo, or of two, if it is told that. It then
            gives the posterior mean. For two it needs `within`.
        beyond: for that mean, the least distance of two targets, in cells.

    >>> from afdm_torch import AFDM, sensing
    >>> x, waveform = torch.randn(1, 64, dtype=torch.complex64), AFDM.for_channel(64, 4, 1)
    >>> y = sensing.echo(x, waveform, *torch.tensor([[[2.37]], [[-0.41]], [[1.0]]]))
    >>> found = TargetEstimator(max_delay=4, max_doppler=1)(y, x, waveform, 1e-4)
    >>> [round(float(own[found.found]), 2) for own in (found.delays, found.dopplers)]
    [2.37, -0.41]
    """

    def __init__(
        self,
        max_delay: float,
        max_doppler: float,
        most: int = 4,
        false_alarm_rate: float = 0.01,
        transmitter: Mapping[str, nn.Module] | None = None,
        count: int | None = None,
        within: float | None = None,
        echo_power: float | Sequence[float] | None = None,
        beyond: float = 0.0,
    ) -> None:
        super().__init__(max_delay, max_doppler, most, false_alarm_rate, transmitter)
        self.count = None if count is None else checks.whole("count", count, 1, self.most)
        self.within = None if within is None else checks.number("within", within, 0.5)
        self.beyond = checks.number("beyond", beyond, 0, self.within or 0)
        self.echo_power = None if echo_power is None else _powers(echo_power, count, within)

    def estimate(self, sounding: Sounding, received: Tensor, noise_var: Tensor) -> Targets:
        return self.searched(sounding, received, noise_var)[0]

    @modes.no_derivative()
    def searched(
        self, sounding: Sounding, received: Tensor, noise_var: Tensor
    ) -> tuple[Targets, TargetSearch]:
        """With the search as it stood after the first target."""
        delays = evenly(0, self.max_delay, 1 / STEPS_PER_CELL, received)
        dopplers = evenly(
            -self.max_doppler, self.max_doppler, sounding.cell / STEPS_PER_CELL, delays
        )
        region = Region(delays, dopplers, sounding.cell, self.count, self.within)
        start = TargetSearch.start(region, sounding, received, noise_var, self.false_alarm_rate)
        places = torch.lerp(*region.ends, 0.5).repeat(len(received), 1, self.most)
        gains = received.new_zeros(len(received), self.most)
        found = torch.zeros_like(gains, dtype=torch.bool)
        searches = list(pursue(start, self.most))
        for frames, search in searches:
            count, fit, holds = search.count, search.fit, search.holds
            # A target that does not hold stays as a guess, and does not move the others.
            places[frames, :, count - 1] = fit.places[..., -1]
            gains[frames, count - 1] = fit.gains[:, -1]
            sure = frames[holds]
            places[sure, :, :count], gains[sure, :count] = fit.places[holds], fit.gains[holds]
            found[sure, :count] = True
            if count < self.most:
                places[frames, :, count] = search.peak[..., 0]
        order = torch.where(found, -gains.abs(), 1).argsort(dim=1, stable=True)
        places, first = region.drawn_in(places.take_along_dim(order[:, None], 2)), searches[0][1]
        if self.echo_power and self.count == 1:
            places[..., 0] = mean_of_one(start, places[..., 0], *self.echo_power)
        elif self.echo_power and self.within:
            places[..., :2] = mean_of_two(first, self.echo_power, (self.beyond, self.within))
        return Targets(places[:, 0], places[:, 1], gains.gather(1, order), found), first


def _powers(given: float | Sequence[float], count: int | None, within: float | None) -> list[float]:
    listed = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if len(listed) != count or count > 2 or (count == 2 and within is None):
        raise InputError(
            "echo_power is one number with count=1, or two with count=2 and within; set those, "
            "or echo_power=null"
        )
    return sorted((checks.positive("echo_power", own) for own in listed), reverse=True)
