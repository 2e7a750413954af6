"""Where a packet may start, from the two chirps of its preamble.

A carrier offset moves the matched filter's peak of a rising chirp earlier, and that of a falling
one later. So two filters search all offsets at once: the middle of the peaks gives the time, and
their distance the offset.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy.signal import find_peaks
from torch import Tensor
from torch.nn.functional import pad

from afdm_torch.modem.air import Air
from afdm_torch.modem.baseband import Baseband
from afdm_torch.operators.base import energy

MOST_OFFSET = 0.45  # of the link's sample rate. The peaks would swap places at 0.5.
# Of each peak over the power around it. Noise passes both a few times a second on sdr, and the
# preamble's word then sorts that out.
_THRESHOLD = 9.0
_RATE = 2  # of the filters' outputs, for each of the link's samples


class Guesses(NamedTuple):
    """Starts in the link's samples, and offsets in cycles for each of those, as float64."""

    start: Tensor
    offset: Tensor


def search(air: Air, source: Baseband, first: int, stop: int) -> Guesses:
    """Those whose first peak lies between these two of the link's samples."""
    chirp = len(air.preamble.chirp)
    early, late = first - chirp, stop + 3 * chirp
    rising, falling = _over_surroundings(_filtered(air, source, early, late), _RATE * chirp).numpy()
    peaks = find_peaks(rising, _THRESHOLD, distance=chirp)[0]
    peaks = peaks[(peaks >= _RATE * chirp) & (peaks < _RATE * (stop - early))]
    reach = int(2 * MOST_OFFSET * chirp * _RATE)
    places = peaks[:, None] + _RATE * chirp + np.arange(-reach, reach + 1)
    found = falling[places].max(1) > _THRESHOLD
    apart = (falling[places[found]].argmax(1) - reach) / _RATE
    start = early + peaks[found] / _RATE + apart / 2
    return Guesses(torch.from_numpy(start), torch.from_numpy(apart / (2 * chirp)))


def _filtered(air: Air, source: Baseband, first: int, stop: int) -> Tensor:
    """The power of both matched filters' outputs, by overlap and save."""
    chirp, pulse, factor = air.preamble.chirp, air.pulse, air.pulse.oversampling
    size = 2 ** (8 * (len(chirp) + 2 * pulse.span)).bit_length()
    step = size - len(chirp) - 2 * pulse.span
    start, count = (first - pulse.span) * factor, -(-(stop - first) // step)
    samples = source.read(start, start + ((count - 1) * step + size) * factor)
    pieces = scaled(torch.from_numpy(samples)).unfold(0, size * factor, step * factor)
    templates = pulse.shape(torch.stack([chirp, chirp.conj()]))
    heard, wanted = (
        in_band(torch.fft.fft(own, size * factor), size) for own in (pieces, templates)
    )
    heard[:, 0] = 0  # the receiver's own DC
    outputs = torch.fft.ifft(heard * wanted.conj()[:, None])[..., : _RATE * step]
    return energy(outputs).flatten(1)


def in_band(spectrum: Tensor, size: int) -> Tensor:
    """Twice the band of the link's own `size` frequencies, which holds any pulse."""
    return torch.cat([spectrum[..., :size], spectrum[..., -size:]], -1)


def scaled(samples: Tensor) -> Tensor:
    """To a peak of 1, so that no gain overflows or underflows a power."""
    low, high = torch.view_as_real(samples).flatten(-2).aminmax(dim=-1, keepdim=True)
    return samples / high.maximum(-low).clamp_min(1e-37)


def _over_surroundings(powers: Tensor, reach: int) -> Tensor:
    """Each power over the mean within about `reach` on both sides."""
    cell = reach // 4
    cells = pad(powers, (0, -powers.shape[1] % cell)).unflatten(1, (-1, cell))
    means = pad(cells.mean(2), (4, 4), "replicate").unfold(1, 9, 1).mean(2, keepdim=True)
    return (cells / (means + 1e-30)).flatten(1)
