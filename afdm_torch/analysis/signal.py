"""The transmitted signal: its peaks, its spectrum and its distortion."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from afdm_torch.hardware.amplifiers import Amplifier
from afdm_torch.hardware.oversampling import oversample
from afdm_torch.link import Link
from afdm_torch.operators.base import energy
from afdm_torch.seeding import Split, batch_rng, peek
from afdm_torch.support import checks
from afdm_torch.support.modules import evaluating, sharing_copy

_OVERSAMPLING = 4  # less misses peaks between the samples
_SAMPLES_PER_PASS = 2**17
_LEAST_POWER = 1e-15  # what float64 transforms leave is far below, and stands for nothing


@dataclass(frozen=True, eq=False)
class SignalQuality:
    """Each frame is oversampled by DFT, and the frames are sent back to back, with no window.

    With a pulse, the stream of frames and prefixes passes that filter instead, and the band is
    `1 + rolloff` wide.

    Attributes:
        papr_db: each frame's peak power over its own mean, before the transmitter's stages. With
            several transmit antennas a frame has a value for each.
        frequencies: in the link's sample rates, so that the band is -0.5 to 0.5 without a pulse.
        spectrum_db: the mean power at each, over the mean in the band. It is that of the stream of
            frames and prefixes at the last amplifier's output, before the band is kept.
        aclr_db: the power in the band over that in the stronger adjacent band of equal width.
            None if the amplifier is oversampled less than 3 times.
        evm: the RMS error of the data symbols after all transmitter stages, over their RMS,
            once the one best complex gain is removed.
        amplifier_aclr_db: the same ratio within single frames, without the steps between them. It
            is the amplifier's own leakage, and infinite if there is none. With a pulse, it lacks
            the leakage of the filter's cut tails.
    """

    papr_db: np.ndarray
    frequencies: np.ndarray
    spectrum_db: np.ndarray
    aclr_db: float | None
    evm: float
    amplifier_aclr_db: float | None = None

    def papr_exceeded(self, probability: float) -> float:
        """The PAPR in dB that this share of the frames exceeds."""
        return float(np.quantile(self.papr_db, 1 - probability))


@torch.no_grad()
def signal_quality(link: Link, frames: int = 10_000, seed: int = 0) -> SignalQuality:
    """The PAPR, spectrum, ACLR and EVM of a link's transmitter, on random data.

    >>> from afdm_torch import load_scenario
    >>> round(signal_quality(load_scenario("amplifier").link(), 2000).evm, 2)
    0.16
    """
    checks.instance("link", link, Link)
    frames, n = checks.whole("frames", frames, 1, 10**7), link.waveform.n
    size = max(1, _SAMPLES_PER_PASS // (n * link.channel.antennas[1]))
    peaks, spectra, streams, sums = [], [], [], []
    with evaluating(link):
        for number, first in enumerate(range(0, frames, size)):
            rng = batch_rng(checks.whole("seed", seed), Split.TEST, number)
            x = link.random_symbols(min(size, frames - first), rng)
            clean = link.modulate(x)
            power = energy(_oversampled(link, clean))
            peaks.append(power.amax(1) / power.mean(1))
            sent, radiated, stream = _through_stages(link, clean, peek(rng))
            spectra.append(energy(torch.fft.fft(radiated)).double().sum(0))
            streams.append(_powers_around_subcarriers(stream, radiated.shape[1]))
            seen = link.waveform.demodulate(sent).to(torch.complex128)
            seen = seen.reshape(len(x), -1)
            if link.layout is not None:  # a pilot on the data's positions is signal too
                x, seen = (part[:, link.layout.data] for part in (link.layout(x), seen))
            x = x.to(seen)
            sums.append(
                torch.stack([(a * b.conj()).sum() for a, b in ((x, x), (seen, x), (seen, seen))])
            )
    sent_power, overlap, seen_power = torch.stack(sums).sum(0).abs().tolist()
    # ‖y - g·x‖² / ‖g·x‖² = ‖x‖²‖y‖² / |xᴴy|² - 1, at the best gain g = xᴴy / ‖x‖²
    evm = math.sqrt(max(seen_power * sent_power / max(overlap**2, 1e-300) - 1, 0))
    papr_db = 10 * torch.cat(peaks).log10().cpu().numpy()
    within, whole = (torch.stack(own).sum(0).cpu().numpy() for own in (spectra, streams))
    band = n, n if link.pulse is None else math.ceil(n * (1 + link.pulse.rolloff))
    return SignalQuality(papr_db, *_spectrum(whole, *band), evm, _spectrum(within, *band)[2])


def _oversampled(link: Link, samples: Tensor) -> Tensor:
    """Each frame without its prefix, finely enough to show its peaks."""
    n = link.waveform.n
    if link.pulse is None:
        return oversample(samples[:, -n:], _OVERSAMPLING)
    pulse = replace(link.pulse, oversampling=max(link.pulse.oversampling, _OVERSAMPLING))
    stream = pulse.shape_cyclically(_joined(link, samples))
    return stream.view(len(samples), -1)[:, -n * pulse.oversampling :]


def _joined(link: Link, frames: Tensor) -> Tensor:
    """A row for each antenna, with its frames back to back."""
    return frames.unflatten(0, (-1, link.channel.antennas[1])).transpose(0, 1).flatten(1)


def _with_prefixes(link: Link, frames: Tensor) -> Tensor:
    waveform, size = link.waveform, frames.shape[1]
    times = torch.arange(-round(waveform.prefix * size / waveform.n), 0, device=frames.device)
    turns = waveform.prefix_phases(frames)[(times * waveform.n // size).clamp_min(-waveform.prefix)]
    return torch.cat([frames[:, times] * turns, frames], 1)


def _powers_around_subcarriers(stream: Tensor, size: int) -> Tensor:
    powers, count = energy(torch.fft.fft(stream, norm="ortho")).sum(0), stream.shape[1]
    nearest = (torch.arange(count, device=stream.device) * size + count // 2) // count
    return powers.new_zeros(size).index_add(0, nearest % size, powers)


def _through_stages(link: Link, samples: Tensor, key: int) -> tuple[Tensor, Tensor, Tensor]:
    """The stages' output, and the last amplifier's oversampled one: as frames, and as a stream."""
    prefix, pulse, last, entering = link.waveform.prefix, link.pulse, None, None
    for name, stage in link.transmitter.items():
        if isinstance(stage, Amplifier):
            last, entering = sharing_copy(stage), samples
        samples = link.transmitter.run(name, samples, prefix, key)
    entering = (samples if entering is None else entering).to(torch.complex128)
    rolloff = 0.0 if pulse is None else pulse.rolloff
    factor = max(_OVERSAMPLING, math.ceil(3 * (1 + rolloff)))  # it reaches past the next band
    if last is None:
        frames = oversample(entering[:, prefix:], factor, rolloff)
    else:
        if pulse is not None and not last.has_memory:
            last.oversampling = max(last.oversampling, factor)
        frames, factor = last.radiate(entering[:, prefix:]), last.oversampling
    if pulse is None:
        return samples, frames, _joined(link, _with_prefixes(link, frames))
    stream = replace(pulse, oversampling=factor).shape_cyclically(_joined(link, entering))
    return samples, frames, stream if last is None else last.respond(stream, last.levels()[0])


def _spectrum(
    powers: np.ndarray, n: int, width: int
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """`width` is the band's, in subcarriers."""
    powers = np.fft.fftshift(powers)
    bins = np.arange(len(powers)) - len(powers) // 2
    lower, band, upper = (powers[(bins + width // 2) // width == k].sum() for k in (-1, 0, 1))
    aclr_db = None
    if len(powers) >= 3 * width:
        leak = max(lower, upper) / band
        aclr_db = -10 * math.log10(leak) if leak > _LEAST_POWER else math.inf
    return bins / n, 10 * np.log10(np.maximum(powers * n / band, _LEAST_POWER)), aclr_db
