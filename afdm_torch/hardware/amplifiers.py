"""Power amplifiers."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from afdm_torch.hardware.oversampling import keep_band, oversample
from afdm_torch.seeding import complex_normal
from afdm_torch.support import checks, modes
from afdm_torch.waveforms.shaping import Pulse

_TINY = 1e-30


class Amplifier(nn.Module):
    """Oversamples the frame, amplifies it, and keeps the band. A subclass implements `gain`.

    One constant restores the mean power in the band. A link measures it on its own frames;
    on its own, the amplifier assumes Gaussian samples of unit power.

    Args:
        backoff_db: the input power at saturation over the mean input power.
        oversampling: 1 amplifies the samples themselves.
    """

    has_memory = False
    rolloff = 0.0  # of the pulse that it stands behind

    def __init__(self, backoff_db: float, oversampling: int) -> None:
        super().__init__()
        self.backoff_db = checks.number("backoff_db", backoff_db, -30, 100)
        self.oversampling = checks.whole("oversampling", oversampling, 1, 64)
        self._levels: tuple[Tensor, Tensor] | None = None

    def use_pulse(self, pulse: Pulse) -> None:
        """Work on that pulse's signal, at the finer of the two rates. A memory keeps its own."""
        if not self.has_memory:
            self.oversampling = max(self.oversampling, pulse.oversampling)
        elif self.oversampling < 2:
            raise checks.InputError(
                "an amplifier with memory needs an oversampling of 2 or more to follow a pulse; "
                "give it a wider recording, or set scenario.pulse=null"
            )
        self.rolloff = pulse.rolloff

    def gain(self, drive: Tensor) -> Tensor:
        """Output over input, real or complex, where `drive` is input power over saturation."""
        raise NotImplementedError

    @modes.full_precision
    def forward(self, samples: Tensor, prefix: int = 0) -> Tensor:
        early, frame = samples.split([prefix, samples.shape[-1] - prefix], -1)
        sent = keep_band(self.radiate(frame), *self.band)
        # The prefix is the frame's tail, turned. Whatever else an earlier stage left passes as is.
        tail = slice(frame.shape[-1] - prefix, None)
        turn = (early * frame[..., tail].conj() + _TINY).sgn().detach()
        return torch.cat([early + turn * (sent - frame)[..., tail], sent], -1)

    @property
    def band(self) -> tuple[int, float]:
        """The arguments of `oversample` and `keep_band`."""
        return self.oversampling, self.rolloff

    def radiate(self, frame: Tensor) -> Tensor:
        """The oversampled output for a frame without its prefix, before the band is kept."""
        saturation, scale = self.levels()
        return self.respond(oversample(frame, *self.band), saturation) * scale

    def curve(self, fine: Tensor) -> Tensor:
        """The output for each sample on its own: all of it, if the amplifier has no memory."""
        saturation, scale = self.levels()
        return Amplifier.respond(self, fine, saturation) * scale

    def respond(self, fine: Tensor, saturation: Tensor) -> Tensor:
        return fine * self.gain((fine.real.square() + fine.imag.square()) / saturation)

    def calibrate(self, frames: Tensor) -> None:
        """Set the saturation and the restoring constant from typical frames, without prefix."""
        levels = self._levels_for(frames)
        # Tensors made in inference mode could not take part in later training.
        with torch.inference_mode(False):
            self._levels = levels[0].clone(), levels[1].clone()

    def _levels_for(self, frames: Tensor) -> tuple[Tensor, Tensor]:
        """`saturation = P_in · 10^(backoff/10)`, and `scale = √(P_in / P_out in the band)`."""
        power = frames.abs().square().mean()
        saturation = power * 10 ** (self.backoff_db / 10)
        fine = self.respond(oversample(frames, *self.band), saturation)
        scale = (power / keep_band(fine, *self.band).abs().square().mean()).sqrt()
        return saturation.cpu(), scale.cpu()

    def levels(self) -> tuple[Tensor, Tensor]:
        return self._levels or self._gaussian_levels()

    @modes.cached
    @modes.no_derivative()
    def _gaussian_levels(self) -> tuple[Tensor, Tensor]:
        frames = complex_normal(np.random.default_rng(0), 1024, 256).to(torch.complex128)
        return self._levels_for(frames / frames.abs().square().mean().sqrt())

    def extra_repr(self) -> str:
        plain = (item for item in vars(self).items() if type(item[1]) in (int, float))
        return ", ".join(f"{name}={value:g}" for name, value in plain)


class Rapp(Amplifier):
    """A solid-state amplifier (Rapp, 1991). With d the input power over saturation,

        gain = (1 + d^p)^(-1/2p),   phase = am_pm_deg · d^q / (1 + d^q).

    Args:
        smoothness: p. The larger it is, the nearer the amplifier is to clipping.
        am_pm_deg: the turn deep in saturation; at saturation it is half of that.
        am_pm_smoothness: q. Default: p.

    >>> out = Rapp(backoff_db=0, smoothness=1, oversampling=1)(torch.tensor([[1e-3 + 0j, 1]]))
    >>> round(float(out[0, 1].real / out[0, 0].real) * 1e-3, 4)
    0.7071
    """

    def __init__(
        self,
        backoff_db: float,
        smoothness: float = 2.0,
        oversampling: int = 4,
        am_pm_deg: float = 0.0,
        am_pm_smoothness: float | None = None,
    ) -> None:
        super().__init__(backoff_db, oversampling)
        self.smoothness = checks.number("smoothness", smoothness, 0.1, 1000)
        self.am_pm_deg = checks.number("am_pm_deg", am_pm_deg, -360, 360)
        knee = smoothness if am_pm_smoothness is None else am_pm_smoothness
        self.am_pm_smoothness = checks.number("am_pm_smoothness", knee, 0.1, 1000)

    def gain(self, drive: Tensor) -> Tensor:
        level = (drive + _TINY).log()  # so that no power overflows
        size = torch.exp(-nn.functional.softplus(level, self.smoothness, 40) / 2)
        if not self.am_pm_deg:
            return size
        share = torch.sigmoid(self.am_pm_smoothness * level)
        return torch.polar(size, math.radians(self.am_pm_deg) * share)


class Saleh(Amplifier):
    """A travelling-wave tube (Saleh, 1981). For the input amplitude r,

        amplitude = α_a r / (1 + β_a r²),   phase = α_φ r² / (1 + β_φ r²) radians.

    It saturates at `r² = 1/β_a`, and α_a drops out with the restored power. The defaults are
    Saleh's fit.
    """

    def __init__(
        self,
        backoff_db: float,
        oversampling: int = 4,
        beta_a: float = 1.1517,
        alpha_phi: float = 4.0033,
        beta_phi: float = 9.104,
    ) -> None:
        super().__init__(backoff_db, oversampling)
        self.beta_a = checks.positive("beta_a", beta_a)
        self.alpha_phi = checks.number("alpha_phi", alpha_phi)
        self.beta_phi = checks.number("beta_phi", beta_phi, 0)

    def gain(self, drive: Tensor) -> Tensor:
        phase = self.alpha_phi * drive / (self.beta_a + self.beta_phi * drive)
        return torch.polar(1 / (1 + drive), phase)


class Clipping(Amplifier):
    """Linear up to saturation, and of constant amplitude beyond."""

    def __init__(self, backoff_db: float, oversampling: int = 4) -> None:
        super().__init__(backoff_db, oversampling)

    def gain(self, drive: Tensor) -> Tensor:
        return drive.clamp_min(1).rsqrt()
