"""From a guess to a packet's frames: timing, carrier, DC, IQ imbalance, gain and noise.

Each frame has a pilot and a channel estimate of its own. So the timing need only keep the paths
among the receiver's taps, and may jump between frames. That follows a clock without resampling.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from scipy.fft import next_fast_len
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.modem.air import Air
from afdm_torch.modem.baseband import Baseband
from afdm_torch.modem.search import Guesses, in_band, scaled
from afdm_torch.operators.base import energy, mean_energy
from afdm_torch.receivers import batches
from afdm_torch.receivers.estimators.basis import tones_up_to
from afdm_torch.support.checks import VALUES_PER_PASS, InputError
from afdm_torch.waveforms.base import phasor
from afdm_torch.waveforms.shaping import root_raised_cosine

FINE = 4  # steps of a map's delays in one of the link's samples
_WORD_THRESHOLD = 20.0  # of a map's peak over its noise. Noise passes about once in 10⁵ guesses.
_NOISE_FLOOR = 5.0  # of a map's cells; what lies below does not move the timing or the carrier
_SAMPLES_PER_TIMING = 2048  # in which a clock that is 100 ppm off drifts by a fifth of one
_LEAST_NOISE = 1e-5  # of the signal, which is about what the channel's model leaves out
_MOST_IMAGE = 0.5


class Lock(NamedTuple):
    """What a preamble says of its packet. Each field is `[packets]`.

    Attributes:
        start: the time, in the link's samples, at which its first sample meets tap 0.
        offset: of the carrier, in cycles for each of the link's samples.
        gain, image, dc: `gain·r + image·r̄ + dc` is a signal of unit power, from the samples r.
    """

    start: Tensor
    offset: Tensor
    gain: Tensor
    image: Tensor
    dc: Tensor
    noise_var: Tensor

    def take(self, packets: Tensor) -> "Lock":
        return Lock(*(part[packets] for part in self))


class Cut(NamedTuple):
    """Demodulated frames, each with the number of its packet."""

    packet: Tensor
    y: Tensor


class Synchroniser:
    def __init__(self, air: Air) -> None:
        self.air, self._preamble = air, air.preamble.samples
        self._pilot = air.link.waveform.modulate(air.layout.pilot(self._preamble)).detach()[0]
        self._doppler = air.layout.max_doppler / air.n  # in cycles for each sample
        self._margin = air.pulse.span + air.layout.max_delay

    def lock(self, source: Baseband, guesses: Guesses) -> Lock | None:
        """For those guesses at which the preamble's word is found, if there are any."""
        each = (2 * self.air.longest_delay + 5) * FINE * len(self._preamble)
        passes = zip(*(own.split(max(1, VALUES_PER_PASS // each)) for own in guesses), strict=True)
        placed = [self._placed(source, Guesses(*own)) for own in passes if len(own[0])]
        fits = [self._fitted(source, own) for own in placed if len(own.start)]
        return batches.joined(fits) if fits else None

    def frames(self, source: Baseband, lock: Lock, first: int, counts: Tensor) -> Iterator[Cut]:
        """So many frames of each packet from its `first` on, in order within each packet.

        After the first few, their pilots correct the timing.
        """
        air, start = self.air, lock.start.clone()
        group = max(1, round(_SAMPLES_PER_TIMING / air.frame))
        for done in range(0, int(counts.max()), group):
            packet, number = (done + torch.arange(group) < counts[:, None]).nonzero().T
            times = start[packet] + len(self._preamble) + (first + done + number) * air.frame
            spectra = self.spectra(source, lock.take(packet), times, air.frame)
            shift = torch.zeros_like(start)
            if done:
                start += (shift := self._drift(spectra, packet, len(start)))
            samples = self._sampled(spectra, shift[packet], air.frame)
            yield Cut(packet, air.link.waveform.demodulate(samples))

    def spectra(self, source: Baseband, lock: Lock, times: Tensor, length: int) -> Tensor:
        """Of the matched filter's output around so many samples from these times on."""
        raw, late = self._raw(source, times, length)
        signal = raw * lock.gain[:, None] + raw.conj() * lock.image[:, None] + lock.dc[:, None]
        return self._matched(signal, lock.offset, late)

    def ambiguity(self, spectra: Tensor, known: Tensor, delays: Tensor, dopplers: Tensor) -> Tensor:
        """`[rows, delays, dopplers]`: the power of each echo of `known`, over that of noise.

        The delays are evenly spaced by 1/FINE, and Dopplers are in cycles for each sample.
        """
        half = spectra.shape[1] // 2
        wide = torch.cat([pad(spectra[:, :half], (0, (FINE - 2) * half)), spectra[:, half:]], 1)
        fine = torch.fft.ifft(wide)[:, round(FINE * (self._margin + float(delays[0]))) :]
        delayed = fine.unfold(1, FINE * len(known), 1)[:, : len(delays), ::FINE]
        tones = phasor(-torch.arange(len(known))[:, None] * dopplers, known.dtype)
        level = mean_energy(delayed[:, len(delays) // 2]) * energy(known).sum() + 1e-30
        return energy(delayed @ (known.conj()[:, None] * tones)) / level[:, None, None]

    def _placed(self, source: Baseband, guesses: Guesses) -> Guesses:
        """The chirps' peaks may come from different paths, and the word's map shows them all."""
        air, (chirp, word) = self.air, self.air.preamble
        raw, late = self._raw(source, guesses.start + 2 * len(chirp), len(word))
        raw = scaled(raw)
        spectra = self._matched(raw - raw.mean(1, keepdim=True), guesses.offset, late)
        delays, near = grid(air.longest_delay + 2, 1 / FINE), 1.5 * self._doppler + 1 / len(word)
        dopplers = grid(near + air.longest_delay / (2 * len(chirp)), 1 / (4 * len(word)))
        powers = self.ambiguity(spectra, word, delays, dopplers)
        peak, at = powers.amax(1).max(1)
        is_near = (dopplers - dopplers[at, None]).abs() <= near
        paths = (powers - _NOISE_FLOOR).clamp_min(0).double() * is_near[:, None]
        start = guesses.start + _timing(paths.sum(2), delays, air.mean_delay)
        offset = guesses.offset + _centre(paths.sum(1), dopplers)
        return Guesses(start[peak > _WORD_THRESHOLD], offset[peak > _WORD_THRESHOLD])

    def _fitted(self, source: Baseband, guesses: Guesses) -> Lock:
        """Least squares: what no channel makes of the preamble is DC, the image, or noise."""
        raw, late = self._raw(source, guesses.start, length := len(self._preamble))
        gain = 1 / raw.abs().amax(1, keepdim=True)
        parts = raw * gain, raw.conj() * gain, torch.ones_like(raw)
        spectra = (self._matched(part, guesses.offset, late) for part in parts)
        rows = torch.stack([self._sampled(own, 0 * late, length) for own in spectra], 1)
        rows = rows.to(torch.complex128)
        inside = rows @ self._echoes.conj()
        outside = rows - inside @ self._echoes.T
        gram = outside.conj() @ outside.mT
        ridge = 1e-9 * torch.diag_embed(energy(rows[:, 1:]).sum(2))
        image, dc = -torch.linalg.solve_ex(gram[:, 1:, 1:] + ridge, gram[:, 1:, 0]).result.T
        image = image / (image.abs() / _MOST_IMAGE).clamp_min(1)
        weights = torch.stack([torch.ones_like(dc), image, dc], 1)[:, None]
        unknowns = self._echoes.shape[1]
        noise = energy(weights @ outside).sum((1, 2)) / (length - unknowns - 2)
        power = (energy(weights @ inside).sum((1, 2)) - unknowns * noise) / length
        power = power.maximum(noise / 100) + 1e-30
        scale, image, dc = (weights[:, 0] * power.rsqrt()[:, None]).to(raw.dtype).T
        noise_var = (noise / power).clamp_min(_LEAST_NOISE).float()
        return Lock(*guesses, scale * gain[:, 0], image * gain[:, 0], dc, noise_var)

    @cached_property
    def _echoes(self) -> Tensor:
        """An orthonormal basis of what the receiver's channels can make of the preamble."""
        known, taps = self._preamble.to(torch.complex128), self.air.layout.max_delay + 1
        doppler = self._doppler * len(known)
        functions = tones_up_to(doppler, len(known), True, known.device, _LEAST_NOISE)[1]
        delayed = pad(known, (taps - 1, 0)).unfold(0, len(known), 1)
        if taps * len(functions) > 0.8 * len(known):
            raise InputError(
                "the channel has too many delays and Dopplers for the preamble to measure; lower "
                "them, or raise scenario.n and lower the spacing"
            )
        return torch.linalg.qr((delayed[:, None] * functions).flatten(0, 1).T).Q

    def _drift(self, spectra: Tensor, packet: Tensor, packets: int) -> Tensor:
        """How far each packet's pilots have moved from their place, within about a sample."""
        air = self.air
        # A comb's pilot repeats in time, so only the delays near the strong taps are searched.
        reach = min(1.5 * air.delay_span, air.longest_delay) + 2
        delays = grid(math.ceil(reach), 1 / FINE) + round(air.mean_delay)
        powers = self.ambiguity(spectra, self._pilot, delays, grid(self._doppler, 0.5 / air.n))
        sums = powers.new_zeros(packets, *powers.shape[1:]).index_add(0, packet, powers)
        profile = sums.amax(2).double()
        profile = (profile - 1.5 * profile.quantile(0.25, 1, keepdim=True)).clamp_min(0)
        return _timing(profile, delays, air.mean_delay, most=1)

    def _raw(self, source: Baseband, times: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """The samples from `_margin` before these times, and by how much they start earlier."""
        factor, size = self.air.pulse.oversampling, next_fast_len(length + 2 * self._margin)
        wanted = (times - self._margin) * factor
        return source.stretches(wanted.floor().long(), size * factor), wanted % 1 / factor

    def _matched(self, signal: Tensor, offset: Tensor, late: Tensor) -> Tensor:
        factor = self.air.pulse.oversampling
        size, cycles = signal.shape[1] // factor, -offset / factor
        spectra = in_band(torch.fft.fft(signal * _tones(cycles, signal.shape[1])), size)
        response = root_raised_cosine(torch.fft.fftfreq(2 * size, 1 / 2), self.air.pulse.rolloff)
        return _advanced(spectra * (response.float() / factor), late)

    def _sampled(self, spectra: Tensor, shift: Tensor, length: int) -> Tensor:
        spectra = _advanced(spectra, shift) if shift.any() else spectra
        samples = torch.fft.ifft(spectra.unflatten(1, (2, -1)).sum(1))
        return samples[:, self._margin : self._margin + length]


def _tones(cycles: Tensor, length: int) -> Tensor:
    """`exp(j2π cycles·t)` as a product of a coarse and a fine part, which takes few sines."""
    steps = torch.arange(math.isqrt(length) + 1, dtype=torch.float64)
    coarse, fine = (
        phasor(cycles[:, None] * t, torch.complex64) for t in (steps * len(steps), steps)
    )
    return (coarse[:, :, None] * fine[:, None]).flatten(1)[:, :length]


def _advanced(spectra: Tensor, samples: Tensor) -> Tensor:
    size = spectra.shape[1] // 2
    ramp = _tones(samples / size, size)
    negative = ramp * phasor(-samples[:, None], ramp.dtype)
    return spectra * torch.cat([ramp, negative], 1)


def grid(reach: float, step: float) -> Tensor:
    half = math.ceil(reach / step - 1e-9)
    return torch.arange(-half, half + 1, dtype=torch.float64) * step


def _centre(weights: Tensor, places: Tensor) -> Tensor:
    return weights @ places / (weights.sum(1) + 1e-30)


def _timing(profile: Tensor, delays: Tensor, mean_delay: float, most: float = math.inf) -> Tensor:
    """The shift that puts the paths around `mean_delay`, and the strong ones on whole samples.

    Between two samples, a path loses up to half the rolloff of its power.
    """
    fraction = (profile * phasor(delays, torch.complex128)).sum(1).angle() / (2 * math.pi)
    wanted = _centre(profile, delays - mean_delay).clamp(-most, most)
    return fraction + (wanted - fraction).round()
