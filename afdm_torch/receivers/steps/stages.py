"""Which step serves a stage."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from afdm_torch import hardware
from afdm_torch.hardware.oversampling import keep_band, oversample
from afdm_torch.hardware.stages import Stages
from afdm_torch.receivers.loop import Step
from afdm_torch.receivers.steps.amplifier import AmplifierStep
from afdm_torch.receivers.steps.converter import ConverterStep, uniform_intervals
from afdm_torch.receivers.steps.impulses import ImpulseStep
from afdm_torch.receivers.steps.mixer import IQStep, OffsetStep
from afdm_torch.receivers.steps.phase import PhaseStep
from afdm_torch.receivers.steps.prediction import Knobs
from afdm_torch.support import modes
from afdm_torch.waveforms.base import Waveform


@dataclass(frozen=True)
class Place:
    """Where in the link a stage stands.

    Attributes:
        side: "transmitter" or "receiver".
        is_last: whether no other stage of that side follows.
        probe: typical frames at its input, `[frames, n]`, without their prefix.
        knobs: the receiver's tuned factors, by name.
    """

    side: str
    is_last: bool
    probe: Tensor
    knobs: Knobs


@dataclass(frozen=True)
class OnFrames:
    """One of a link's stages, as a function of frames without their prefix."""

    stages: Stages
    name: str
    waveform: Waveform

    @classmethod
    def of(cls, stages: Stages, waveform: Waveform, probe: Tensor) -> list["OnFrames"]:
        """All but those that change nothing."""
        every = (cls(stages, name, waveform) for name in stages)
        return [stage for stage in every if not stage._is_wire(probe)]

    @property
    def module(self) -> nn.Module:
        return self.stages[self.name]

    @property
    def is_random(self) -> bool:
        return self.stages.is_random(self.name)

    def __call__(self, frames: Tensor, forward: Callable | None = None) -> Tensor:
        prefix = self.waveform.prefix
        sent = self.stages.run(self.name, self.waveform.with_prefix(frames), prefix, 0, forward)
        return sent[:, prefix:]

    def acts_as(self, forward: Callable, probe: Tensor) -> bool:
        """Whether it does what this `forward` of a parent does, to weak frames and strong ones."""
        if type(self.module).forward is forward:
            return True
        if probe.is_meta or modes.is_recorded():
            return False
        frames = probe[:3] * probe.new_tensor([[0.01], [1], [100]])
        return torch.equal(self(frames), self(frames, forward))

    def is_gain(self, probe: Tensor) -> bool:
        """Whether it only multiplies each sample by a factor, which may vary in time."""
        if probe.is_meta or modes.is_recorded():
            return False
        return torch.allclose(self(probe), self(torch.ones_like(probe)) * probe, atol=1e-4)

    def _is_wire(self, probe: Tensor) -> bool:
        is_known = _registered_class(self.module) is not object
        return not (is_known or self.is_random) and self.acts_as(nn.Identity.forward, probe)


def registered_step(stage: OnFrames, place: Place) -> Step | None:
    """A subclass has its parent's step, unless a `forward` of its own does something else."""
    parent = _registered_class(stage.module)
    if parent is object or not stage.acts_as(parent.forward, place.probe):
        return None
    return step_for(stage.module, place)


def _registered_class(stage: nn.Module) -> Any:
    return next(kind for kind in type(stage).__mro__ if kind in step_for.registry)


@functools.singledispatch
def step_for(stage: nn.Module, place: Place) -> Step | None:
    """The step with which `gec` undoes a stage, or None if it has none at this place.

    Give a stage of your own its step with `@step_for.register`. A subclass has its parent's.
    """
    return None


@step_for.register
def _amplifier(stage: hardware.Amplifier, place: Place) -> Step | None:
    if place.side != "transmitter":
        return None
    band = stage.band

    def memory(frames: Tensor) -> Tensor:
        return keep_band(stage.radiate(frames) - stage.curve(oversample(frames, *band)), *band)

    own = memory if stage.has_memory else None
    step = AmplifierStep(stage.curve, stage.oversampling, place.knobs, place.probe, own)
    step.rolloff = stage.rolloff
    return step


@step_for.register
def _converter(stage: hardware.ADC, place: Place) -> Step | None:
    is_observed = place.side == "receiver" and place.is_last
    return ConverterStep(uniform_intervals(stage.bits)) if is_observed else None


@step_for.register
def _impulses(stage: hardware.ImpulsiveNoise, place: Place) -> Step | None:
    chance, power = place.probe.real.new_tensor([stage.probability, 10 ** (stage.power_db / 10)])
    return ImpulseStep(torch.logit(chance, 1e-7), power) if place.side == "receiver" else None


@step_for.register
def _iq_imbalance(stage: hardware.IQImbalance, place: Place) -> Step:
    return IQStep(*stage.mixing())


@step_for.register
def _carrier_offset(stage: hardware.CarrierOffset, place: Place) -> Step:
    return OffsetStep(stage.subcarriers)


@step_for.register
def _phase_noise(stage: hardware.PhaseNoise, place: Place) -> Step:
    deviation = stage.deviation(place.probe.shape[1])
    sends = place.side == "transmitter"
    return PhaseStep(deviation, place.knobs, sends) if deviation > 1e-5 else Step()
