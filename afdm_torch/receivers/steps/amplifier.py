"""The step for an amplifier, linearised anew around each sample's prior.

For `v = a + δ` with `δ ~ CN(0, τ)`, the output is `f(v) = m + α·δ + β·δ̄ + e`, where e is
uncorrelated with δ and has the variance σ². For a known curve these moments are integrated once
over a grid of |a| and τ, and then looked up.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from afdm_torch.hardware.oversampling import keep_band, oversample
from afdm_torch.operators.base import energy, mean_energy
from afdm_torch.receivers.loop import State
from afdm_torch.receivers.messages import Message
from afdm_torch.receivers.steps.prediction import Knobs
from afdm_torch.receivers.steps.sides import StageStep
from afdm_torch.support import modes

# The table's size and the nodes on each axis. More are more exact, and slow every call's start.
_AMPLITUDES, _DEVIATIONS, _NODES = 96, 12, 7
# Each axis of the grid is even in x/(x + knee), which is fine where values are common.
_AMPLITUDE_KNEE, _DEVIATION_KNEE = 2.0, 0.5
_GRID_ENDS = 0.01, 0.9
_IN_BAND = 0.7  # of an oversampled e


class _Linearised(NamedTuple):
    """Of each sample: m, α, β, those two over its neighbourhood, σ², and the passed power."""

    mean: Tensor
    alpha: Tensor
    beta: Tensor
    near_alpha: Tensor
    near_beta: Tensor
    error: Tensor
    slope: Tensor


class Moments(NamedTuple):
    """Of each sample: `m/a`, α, β and σ²."""

    gain: Tensor
    alpha: Tensor
    beta: Tensor
    error: Tensor


class LinearisedAmplifier(StageStep):
    """A subclass gives the amplifier without memory, on the oversampled signal.

    Attributes:
        memory: the rest of its in-band output for a frame. It is taken at the soft decisions.
        rolloff: of the link's pulse.
    """

    memory: Callable[[Tensor], Tensor] | None = None
    rolloff = 0.0

    def __init__(self, oversampling: int, knobs: Knobs) -> None:
        self.factor, self.knobs = oversampling, knobs

    def curve(self, state: State, fine: Tensor) -> Tensor:
        raise NotImplementedError

    def moments(self, state: State, around: Tensor, variance: Tensor) -> Moments:
        raise NotImplementedError

    def doubt(self, state: State) -> Tensor | float:
        """A power that the messages add for whatever the curve and the memory leave out."""
        raise NotImplementedError

    def forward(self, state: State, prior: Message) -> Message:
        decided, tau = state.posterior.mean, prior.variance
        fine = oversample(prior.mean, self.factor, self.rolloff)
        gain, alpha, beta, error = self.moments(state, fine, tau * self.knobs(state, "spread"))
        mean = keep_band(gain * fine, self.factor, self.rolloff)
        # What a sample's slope leaves in the band is that of its neighbourhood.
        near_alpha, near_beta = self._smoothed(torch.stack([alpha, beta]))
        error = error * (self.knobs(state, "distortion") * (_IN_BAND if self.factor > 1 else 1))
        error = error + self.doubt(state)
        if self.memory is not None:
            echo, spread = self.memory(decided), state.posterior.variance.mean(1, keepdim=True)
            mean, error = mean + echo, error + spread * mean_energy(echo)[:, None]
        slope = (alpha * near_alpha.conj() + beta * near_beta.conj()).real
        state.scratch[self] = _Linearised(mean, alpha, beta, near_alpha, near_beta, error, slope)
        typical = slope.mean(1, keepdim=True).clamp_min(1e-6)
        variance = tau * typical + error.mean(1, keepdim=True)
        return Message(mean, variance * self.knobs(state, "sent") + 1e-12)

    def backward(self, state: State, prior: Message, evidence: Message) -> Message:
        """The unbiased LMMSE of δ from the residual, with each sample's covariance C for all of it.

        With `J δ = α·δ + β·δ̄` and `C = τ·J Jᵀ + σ² + ω`, the estimate is `Jᵀ C⁻¹ residual / κ`
        and its variance `1/κ - τ`, where κ is the mean of `Jᵀ C⁻¹ J`.
        """
        mean, alpha, beta, near_alpha, near_beta, error, slope = state.scratch[self]
        tau, residual = prior.variance, oversample(evidence.mean - mean, self.factor, self.rolloff)
        assumed = tau * self.knobs(state, "weighting")
        plain = assumed * (energy(near_alpha) + energy(near_beta)) + error + evidence.variance
        mirrored = 2 * assumed * near_alpha * near_beta
        scale = 1 / (plain.square() - energy(mirrored)).maximum(1e-4 * plain.square())
        direct = (alpha.conj() * plain - beta * mirrored.conj()) * scale
        crossed = (beta * plain - alpha.conj() * mirrored) * scale
        kappa = (direct * near_alpha + crossed * near_beta.conj()).real.mean(1, keepdim=True)
        kappa = kappa.clamp_min(1e-6)
        step = keep_band(direct * residual + crossed * residual.conj(), self.factor, self.rolloff)
        least = evidence.variance / slope.mean(1, keepdim=True).clamp_min(1e-6)
        variance = (1 / kappa - assumed).maximum(least) * self.knobs(state, "received")
        return Message(prior.mean + step * (self.knobs(state, "step") / kappa), variance)

    def explain(self, state: State, signal: Message) -> tuple[Message, Tensor | float]:
        band = self.factor, self.rolloff
        mean = keep_band(self.curve(state, oversample(signal.mean, *band)), *band)
        mean = mean if self.memory is None else mean + self.memory(signal.mean)
        return Message(mean, signal.variance), 0.0

    def coherence(self, state: State) -> Tensor:
        found = state.scratch[self]
        typical = found.slope.mean(1, keepdim=True).clamp_min(1e-6)
        return (energy(found.alpha.mean(1, keepdim=True)) / typical).clamp_max(1)

    def _smoothed(self, values: Tensor) -> Tensor:
        """Convolved with the squared sinc, whose spectrum is a triangle twice the band's width."""
        if self.factor == 1:
            return values
        frequency = torch.fft.fftfreq(values.shape[-1], device=values.device).abs() * self.factor
        return torch.fft.ifft(torch.fft.fft(values) * (1 - frequency).clamp_min(0))


class AmplifierStep(LinearisedAmplifier):
    """For a known `curve`."""

    def __init__(
        self,
        curve: Callable[[Tensor], Tensor],
        oversampling: int,
        knobs: Knobs,
        like: Tensor,
        memory: Callable[[Tensor], Tensor] | None = None,
        doubt: Tensor | float = 0.0,
    ) -> None:
        super().__init__(oversampling, knobs)
        self._curve, self._doubt = curve, doubt
        self.memory, self.table = memory, _moment_table(curve, like)

    def curve(self, state: State, fine: Tensor) -> Tensor:
        return self._curve(fine)

    def moments(self, state: State, around: Tensor, variance: Tensor) -> Moments:
        amplitude, deviation = (energy(around) + 1e-12).sqrt(), variance.sqrt()
        places = _place(amplitude, _AMPLITUDE_KNEE), _place(deviation, _DEVIATION_KNEE)
        grid = torch.stack(torch.broadcast_tensors(*places), -1)[None]
        found = grid_sample(self.table, grid, padding_mode="border", align_corners=True)[0]
        gain, alpha, beta = torch.complex(found[:3], found[3:6])
        return Moments(gain, alpha, beta * around.square(), found[6] * variance)

    def doubt(self, state: State) -> Tensor | float:
        return self._doubt * self.knobs(state, "amplifier_doubt")


def _place(values: Tensor, knee: float) -> Tensor:
    low, high = _GRID_ENDS
    return (values / (values + knee) - low) * (2 / (high - low)) - 1


@modes.full_precision
def _moment_table(curve: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """`m/a`, α and `β/a²`, as real and then imaginary parts, and `σ²/τ`, by Gauss-Hermite."""

    def axis(count: int, knee: float) -> Tensor:
        even = torch.linspace(*_GRID_ENDS, count, dtype=like.dtype.to_real(), device=like.device)
        return knee * even / (1 - even)

    nodes, masses = np.polynomial.hermite.hermgauss(_NODES)
    unit = torch.from_numpy((nodes[:, None] + 1j * nodes).ravel()).to(like)
    weights = torch.from_numpy(np.outer(masses, masses).ravel() / np.pi).to(like)
    a, deviation = axis(_AMPLITUDES, _AMPLITUDE_KNEE), axis(_DEVIATIONS, _DEVIATION_KNEE)[:, None]
    outputs = curve(a[:, None] + deviation[..., None] * unit)
    mean = outputs @ weights
    change = (outputs - mean[..., None]) / deviation[..., None]
    alpha, beta = change @ (weights * unit.conj()), change @ (weights * unit)
    error = energy(change - alpha[..., None] * unit - beta[..., None] * unit.conj()) @ weights.real
    parts = torch.stack([mean / a, alpha, beta / a.square()])
    return torch.cat([parts.real, parts.imag, error[None]])[None]
