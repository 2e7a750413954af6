"""Receivers that are not told the channel, and the one place that feeds any receiver."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from afdm_torch import checks
from afdm_torch.channels.data_channel import remove_pilot
from afdm_torch.channels.effective import EffectiveChannel
from afdm_torch.channels.operator import Operator
from afdm_torch.channels.taps import Taps
from afdm_torch.checks import InputError
from afdm_torch.constellation import Constellation
from afdm_torch.detectors.mfb import MatchedFilterBound
from afdm_torch.estimators.base import Estimator
from afdm_torch.link import Frames, Link
from afdm_torch.waveforms.pilots import PilotLayout


class Reception(NamedTuple):
    """LLRs of the data, `[batch, data symbols, bits per symbol]`, and the estimated taps if any."""

    llr: Tensor
    taps: Taps | None = None


class PilotReceiver(nn.Module):
    """`receiver(y, layout, noise_var)` gives a `Reception`. It is never handed the channel."""

    csi = "learned"  # what reports say of its channel knowledge


class EstimateThenDetect(PilotReceiver):
    """Any estimator in front of any detector.

    The estimate's error variance is added to the noise. In each of the estimator's data-aided
    rounds, the detector's soft decisions serve as further pilots.
    """

    def __init__(
        self, estimator: Estimator, detector: nn.Module, constellation: Constellation
    ) -> None:
        super().__init__()
        self.estimator, self.detector, self.constellation = estimator, detector, constellation
        self.csi = getattr(estimator, "name", type(estimator).__name__)

    def forward(self, y: Tensor, layout: PilotLayout, noise_var: float | Tensor) -> Reception:
        noise_var = checks.per_frame("noise_var", noise_var, y)
        data = None
        for _ in range(1 + self.estimator.rounds):
            with torch.no_grad():
                taps, error = self.estimator(y, layout, noise_var, data)
            h = EffectiveChannel(layout.waveform, taps)
            llr = self.detector(*remove_pilot(y, h, layout), noise_var + error)
            data = self.constellation.moments(llr.detach())
        return Reception(llr, taps)


def receive(model: nn.Module, frames: Frames, link: Link) -> Reception:
    """Run a detector, a pilot receiver or the bound, giving each only what it may know."""
    if isinstance(model, MatchedFilterBound):
        reception = Reception(model(*_inputs(model, frames, link), frames.x))
    else:
        result = model(*_inputs(model, frames, link))
        reception = result if isinstance(result, Reception) else Reception(result)
    _check_llr(reception.llr, model, frames)
    return reception


def layer_llrs(model: nn.Module, frames: Frames, link: Link) -> list[Tensor]:
    """The LLRs of every layer, if the model has a `layer_llrs` method, else only its output."""
    method: Callable | None = getattr(model, "layer_llrs", None)
    if method is None:
        return [receive(model, frames, link).llr]
    return [_check_llr(llr, model, frames) for llr in method(*_inputs(model, frames, link))]


def _inputs(
    model: nn.Module, frames: Frames, link: Link
) -> tuple[Tensor, Operator | PilotLayout, Tensor]:
    if link.pilots is None:
        if isinstance(model, PilotReceiver):
            raise InputError(
                "estimating the channel needs frames with a pilot; "
                "set scenario.pilot=true or use scenario=jakes256_pilot"
            )
        return frames.y, frames.h, frames.noise_var
    if isinstance(model, PilotReceiver):
        return frames.y, link.pilots, frames.noise_var
    return *remove_pilot(frames.y, frames.h, link.pilots), frames.noise_var


def _check_llr(llr: object, model: nn.Module, frames: Frames) -> Tensor:
    if not isinstance(llr, Tensor) or not llr.is_floating_point() or llr.shape != frames.bits.shape:
        got = f"{llr.dtype} {list(llr.shape)}" if isinstance(llr, Tensor) else type(llr).__name__
        raise InputError(
            f"{type(model).__name__} must return real LLRs of shape {list(frames.bits.shape)}, "
            f"[batch, symbols, bits per symbol] (got {got})"
        )
    return llr
