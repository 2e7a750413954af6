"""Sums over a radar's frames, and the errors and rates that follow from them."""

import math
import time
from dataclasses import dataclass, field
from typing import ClassVar

import torch
from scipy.special import gammaincinv
from torch import nn

from afdm_torch.evaluation.counts import CONFIDENCE, clopper_pearson
from afdm_torch.sensing.matching import estimated, matched
from afdm_torch.sensing.radar import Echoes, Radar
from afdm_torch.support.checks import InputError

_ENOUGH_ERRORS = 20  # of about equal size. An RMSE that rests on fewer has an unsure interval.


@dataclass(frozen=True)
class Errors:
    """Of one quantity, in its unit. `of_frames` sums the square of each frame's squared errors."""

    squares: float = 0.0
    of_frames: float = 0.0
    of_detected: float = 0.0
    bounds: float = 0.0

    def __add__(self, other: "Errors") -> "Errors":
        return Errors(*(own + vars(other)[name] for name, own in vars(self).items()))


@dataclass(frozen=True)
class TargetCounts:
    """The peer of `Counts`, for the engine and the reports. `users` has each target's own.

    Attributes:
        outliers: targets whose estimate lies more than a cell away.
        false_alarms: frames in which anything else was found.
    """

    frames: int = 0
    targets: int = 0
    detected: int = 0
    outliers: int = 0
    false_alarms: int = 0
    seconds: float = 0.0
    range: Errors = Errors()
    speed: Errors = Errors()
    users: dict[str, "TargetCounts"] = field(default_factory=dict, hash=False)

    PART: ClassVar = "target"
    depths: ClassVar = ()
    nmse_db: ClassVar = None
    frame_errors = fewest_frame_errors = 0  # an RMSE needs frames, so only max_frames ends a point

    def __add__(self, other: "TargetCounts") -> "TargetCounts":
        if self.frames and other.frames and self.users.keys() != other.users.keys():
            raise InputError(
                "runs with different targets cannot be pooled; name the scenarios apart"
            )
        sums = {k: own + vars(other)[k] for k, own in vars(self).items() if k != "users"}
        users = {k: self.users.get(k, TargetCounts()) + own for k, own in other.users.items()}
        return TargetCounts(**sums, users=self.users | users)

    def rmse(self, of: str) -> float:
        """Of `range` or `speed`, over all targets, with misses and outliers."""
        return math.sqrt(getattr(self, of).squares / self.targets)

    def rmse_of_detected(self, of: str) -> float | None:
        return math.sqrt(getattr(self, of).of_detected / self.detected) if self.detected else None

    def bound(self, of: str) -> float:
        return math.sqrt(getattr(self, of).bounds / self.targets)

    def rmse_interval(self, of: str) -> tuple[float, float]:
        """The sum of squares is taken to have a gamma distribution, with its measured spread."""
        shape, tail = self._shape(of), (1 - CONFIDENCE) / 2
        low, high = (
            self.rmse(of) * (shape / gammaincinv(shape, k)) ** 0.5 for k in (1 - tail, tail)
        )
        return float(low), float(high)

    def rests_on_few(self, of: str) -> bool:
        return self._shape(of) < _ENOUGH_ERRORS

    @property
    def detection_rate(self) -> float:
        return self.detected / self.targets

    @property
    def detection_interval(self) -> tuple[float, float]:
        """As if a frame's targets were found or missed together, which errs on the wide side."""
        return clopper_pearson(self.detection_rate * self.frames, self.frames)

    @property
    def false_alarm_rate(self) -> float:
        return self.false_alarms / self.frames

    @property
    def false_alarm_interval(self) -> tuple[float, float]:
        return clopper_pearson(self.false_alarms, self.frames)

    def _shape(self, of: str) -> float:
        own: Errors = getattr(self, of)
        spread = own.of_frames - own.squares**2 / self.frames
        return own.squares**2 / spread if spread > 1e-9 * own.of_frames else self.frames / 2


@torch.no_grad()
def measure_targets(model: nn.Module, echoes: Echoes, radar: Radar, *_: object) -> TargetCounts:
    start = time.perf_counter()
    found = estimated(model, echoes, radar)
    seconds = time.perf_counter() - start
    pairs, scene = matched(found, echoes.targets, radar), radar.scene
    units = pairs.errors.new_tensor([[scene.metres], [scene.metres_per_second]]).square()
    squares, bounds = pairs.errors.square() * units, echoes.bound * units

    def count(some: slice, **more: object) -> TargetCounts:
        own, detected = squares[..., some], pairs.detected[:, some]
        sums = (
            own.sum(2),
            own.sum(2).square(),
            (own * detected[:, None]).sum(2),
            bounds[..., some].sum(2),
        )
        errors = (Errors(*row) for row in torch.stack(sums, 2).sum(0).tolist())
        events = detected, ~pairs.is_near[:, some], pairs.false_targets > 0
        numbers = len(own), detected.numel(), *(int(event.sum()) for event in events), seconds
        return TargetCounts(*numbers, *errors, **more)  # type: ignore[arg-type]

    names = list(scene.targets) if len(scene.targets) > 1 else []
    return count(slice(None), users={name: count(slice(k, k + 1)) for k, name in enumerate(names)})
