"""Interpolation of a frame by DFT, and the way back.

With a `rolloff` the two are a root-raised-cosine pair. Without, the band is -n/2 to n/2 - 1.
"""

import torch
from torch import Tensor

from afdm_torch.waveforms.shaping import root_raised_cosine


def oversample(frame: Tensor, factor: int, rolloff: float = 0.0) -> Tensor:
    """`[..., n]` to `[..., factor·n]`, at the same mean power."""
    if factor == 1:
        return frame
    n, spectrum = frame.shape[-1], torch.fft.fft(frame, norm="forward")
    if rolloff:
        return torch.fft.ifft(_filtered(spectrum.tile(factor), factor, rolloff), norm="forward")
    silence = spectrum.new_zeros(*frame.shape[:-1], (factor - 1) * n)
    upper, lower = spectrum.split([(n + 1) // 2, n // 2], -1)
    return torch.fft.ifft(torch.cat([upper, silence, lower], -1), norm="forward")


def keep_band(fine: Tensor, factor: int, rolloff: float = 0.0) -> Tensor:
    """`[..., factor·n]` to `[..., n]`, without what lies outside the band."""
    if factor == 1:
        return fine
    n, spectrum = fine.shape[-1] // factor, torch.fft.fft(fine, norm="forward")
    if rolloff:
        folded = _filtered(spectrum, factor, rolloff).unflatten(-1, (factor, n)).sum(-2)
        return torch.fft.ifft(folded, norm="forward")
    upper, _, lower = spectrum.split([(n + 1) // 2, (factor - 1) * n, n // 2], -1)
    return torch.fft.ifft(torch.cat([upper, lower], -1), norm="forward")


def _filtered(spectrum: Tensor, factor: int, rolloff: float) -> Tensor:
    like: dict = {"dtype": spectrum.dtype.to_real(), "device": spectrum.device}
    frequencies = torch.fft.fftfreq(spectrum.shape[-1], 1 / factor, **like)
    return spectrum * root_raised_cosine(frequencies, rolloff)
