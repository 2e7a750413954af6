"""Which estimate stands for which target."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from torch.nn.functional import pad

from afdm_torch.channels.targets import Targets
from afdm_torch.sensing.radar import Echoes, Radar
from afdm_torch.support.checks import InputError


class Matched(NamedTuple):
    """An estimate for each target.

    Attributes:
        errors: of every target, found or not, `[batch, 2, targets]`.
        is_near: whether its estimate lies within one cell, `[batch, targets]`.
        detected: whether that estimate is also marked as found.
        false_targets: the other estimates that are marked as found, `[batch]`.
    """

    errors: Tensor
    is_near: Tensor
    detected: Tensor
    false_targets: Tensor


def estimated(model: nn.Module, echoes: Echoes, radar: Radar) -> Targets:
    """The one place that calls an estimator, and gives it only what a radar knows."""
    result, name = model(echoes.y, echoes.x, radar.waveform, echoes.noise_var), type(model).__name__
    parts = list(result) if isinstance(result, tuple) else []
    shapes = {own.shape if isinstance(own, Tensor) else () for own in parts}
    if len(parts) != 4 or len(shapes) > 1 or len(min(shapes)) != 2 or len(parts[0]) != len(echoes):
        raise InputError(
            f"{name} must return delays, dopplers, gains and found, each [{len(echoes)}, most], as "
            "afdm_torch.sensing.Targets holds them"
        )
    found = Targets(*parts)
    if found.found.dtype != torch.bool or not found.places.isfinite().all():
        raise InputError(
            f"{name} must give found as bool, and finite places even where it is false"
        )
    return found


def matched(found: Targets, true: Targets, radar: Radar) -> Matched:
    """The pairs with the least sum of `|gain| · √distance`, with distances in cells.

    So an outlier takes no good estimate away from its own target, and one estimate of two close
    targets goes to the stronger.

    Where fewer targets are found than there are, the estimator's first guesses fill in, and after
    those the middle of the searched region. So a miss counts with an error of its own.
    """
    scene, count = radar.scene, true.delays.shape[1]
    lacking = max(0, count - found.delays.shape[1])
    delays = pad(found.delays.double(), (0, lacking), value=scene.max_delay / 2)
    places = torch.stack([delays, pad(found.dopplers.double(), (0, lacking))], 1)
    is_found = pad(found.found, (0, lacking))
    is_offered = is_found | ((~is_found).cumsum(1) <= count - is_found.sum(1, keepdim=True))
    cells = places.new_tensor([1, scene.cell])[:, None, None]
    errors = places[:, :, None] - true.places[..., None]
    costs = (errors.detach() / cells).square().sum(1)
    weighted = costs**0.25 * true.gains.abs()[..., None]
    offered = weighted.where(is_offered[:, None], torch.inf).cpu().numpy()
    chosen = torch.from_numpy(np.stack([linear_sum_assignment(own)[1] for own in offered]))
    chosen = chosen.to(places.device)
    is_near = costs.gather(2, chosen[..., None])[..., 0] <= 1
    detected = is_near & is_found.gather(1, chosen)
    errors = errors.take_along_dim(chosen[:, None, :, None], 3)[..., 0]
    return Matched(errors, is_near, detected, is_found.sum(1) - detected.sum(1))
