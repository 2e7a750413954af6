"""Training an estimator of targets, on fresh echoes."""

import math
from typing import Any

import torch
from torch import Tensor

from afdm_torch.evaluation.target_counts import TargetCounts, measure_targets
from afdm_torch.sensing.matching import estimated, matched
from afdm_torch.sensing.radar import Radar
from afdm_torch.support.modules import evaluating
from afdm_torch.training.module import Training

_FRAMES_PER_GROUP = 64


class RadarTraining(Training):
    """`Training` for a `Radar`. The loss is the logarithm of the mean squared error, in cells.

    It is taken in groups of frames of about one SNR, and for each target. So a decibel counts the
    same at every SNR, and an outlier as much as it does in an RMSE.
    """

    link: Radar

    def loss_on(self, frames: Any, link: Any, snr_db: Tensor) -> Tensor:
        errors = matched(estimated(self.model, frames, link), frames.targets, link).errors
        squares = (errors / errors.new_tensor([[1], [link.scene.cell]])).square().sum(1)
        groups = squares[snr_db.argsort()].tensor_split(max(1, len(squares) // _FRAMES_PER_GROUP))
        return torch.stack([(group.mean(0) + 1e-30).log() for group in groups]).mean().float()

    @torch.no_grad()
    def validate(self) -> dict[str, float]:
        with evaluating(self):
            batches = self.validation_batches(self.link, self.recipe.validation_frames)
            counts = sum(
                (measure_targets(self.model, own, self.link) for own in batches), TargetCounts()
            )
        values = {f"validation/{of} RMSE": counts.rmse(of) for of in ("range", "speed")}
        loss = sum(
            math.log(counts.rmse(of) / counts.bound(of) + 1e-30) for of in ("range", "speed")
        )
        return values | {"validation/loss": loss, "validation/detection": counts.detection_rate}
