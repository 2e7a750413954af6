"""The echo of some frames, and the least error with which its targets can be placed."""

import torch
from torch import Tensor

from afdm_torch.channels.targets import Targets
from afdm_torch.sensing.sounding import Sounding
from afdm_torch.support import checks, modes
from afdm_torch.support.checks import InputError
from afdm_torch.waveforms.base import Waveform


@modes.full_precision
def echo(x: Tensor, waveform: Waveform, delays: Tensor, dopplers: Tensor, gains: Tensor) -> Tensor:
    """The demodulated echo, without noise. It has gradients for all of its arguments.

    `x` is the whole frame, `[batch, n]`, or `[batch, frames, n]` for frames sent back to back. The
    others are `[batch, targets]`, in the units and signs of `Paths`.

    >>> from afdm_torch import OFDM
    >>> x, place = torch.ones(1, 4) + 0j, torch.tensor([[1.0]])
    >>> echo(x, OFDM(4, prefix=1), place, 0 * place, place + 0j).angle().rad2deg().round()[0, :2]
    tensor([  0., -90.])
    """
    sounding, targets = _checked(x, waveform, delays, dopplers, gains)
    return waveform.to_symbols(arriving(sounding, targets).flatten(0, 1)).view(x.shape)


@modes.full_precision
def cramer_rao(
    x: Tensor,
    waveform: Waveform,
    delays: Tensor,
    dopplers: Tensor,
    gains: Tensor,
    noise_var: float | Tensor,
) -> tuple[Tensor, Tensor]:
    """The least variances of each target's delay and Doppler, for estimators without a bias.

    It is exact for these frames, with all targets' places and complex gains unknown. The arguments
    are those of `echo`.
    """
    bound = unit_bound(*_checked(x, waveform, delays, dopplers, gains))
    bound = bound.to(x.dtype.to_real()) * checks.per_frame("noise_var", noise_var, x)[:, None, None]
    return bound[:, 0], bound[:, 1]


def arriving(sounding: Sounding, targets: Targets, early: int = 0) -> Tensor:
    """`[batch, frames, early + n]`."""
    like = sounding.spectra
    echoes = sounding.echoes(targets.places.to(like.device, like.dtype.to_real()), early)
    return (targets.gains.to(like)[..., None, None] * echoes).sum(1)


def unit_bound(sounding: Sounding, targets: Targets) -> Tensor:
    """`[batch, 2, targets]` at a noise of 1: half the diagonal of the curvature's inverse."""
    exact = Sounding(sounding.spectra.to(torch.complex128), sounding.n, sounding.prefix)
    places = targets.places.to(exact.spectra.device, torch.float64)
    fit = exact.fit(arriving(exact, targets).flatten(1), places, torch.zeros_like(places[:, 0, 0]))
    inverse, failed = torch.linalg.inv_ex(fit.curvature)
    bound = inverse.diagonal(dim1=1, dim2=2) / 2
    # Two targets at one place, or one without an echo, cannot be placed at all.
    return bound.where((failed[:, None] == 0) & (bound > 0), torch.inf).view(places.shape)


def as_frames(name: str, values: Tensor, waveform: Waveform) -> Tensor:
    """`[batch, frames, n]`."""
    checks.instance("waveform", waveform, Waveform)
    is_joined = isinstance(values, Tensor) and values.ndim == 3
    checks.signal(name, values.flatten(0, 1) if is_joined else values, waveform.n)
    checks.whole(f"the number of frames in {name}", values.shape[:-1].numel(), 1)
    checks.require(values.isfinite(), f"{name} must be finite")
    return values if is_joined else values[:, None]


def _checked(
    x: Tensor, waveform: Waveform, delays: Tensor, dopplers: Tensor, gains: Tensor
) -> tuple[Sounding, Targets]:
    sent = waveform.modulate(as_frames("x", x, waveform))
    parts = delays, dopplers, gains
    shapes = [list(own.shape) if isinstance(own, Tensor) else own for own in parts]
    if not all(isinstance(own, Tensor) and own.shape == (len(x), gains.shape[-1]) for own in parts):
        raise InputError(
            f"delays, dopplers and gains must be tensors [{len(x)}, targets] (got {shapes})"
        )
    inside = (delays >= 0) & (delays <= waveform.prefix)
    checks.require(inside, f"delays must lie within the prefix, from 0 to {waveform.prefix}")
    half = waveform.n / 2
    checks.require(dopplers.abs() <= half, f"dopplers are ambiguous beyond n/2, which is {half:g}")
    return Sounding.of(sent, waveform.n), Targets(*parts, gains != 0)
