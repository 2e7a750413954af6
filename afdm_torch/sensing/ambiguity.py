"""How well a frame's echoes can be told apart: the matched filter's map, and its sidelobes."""

from typing import NamedTuple

import torch
from torch import Tensor

from afdm_torch.operators.base import energy
from afdm_torch.seeding import Split, batch_rng
from afdm_torch.sensing.radar import Echoes, Radar
from afdm_torch.sensing.sounding import Sounding

_FINE = 8  # points in a cell
_MOST_POINTS = 513  # along an axis
_DRAWN_SYMBOLS = 2**15
_NONE = 1e-10  # rounding leaves less than this


class Map(NamedTuple):
    """Powers `[delays, dopplers]`, over ranges in metres and speeds in metres a second."""

    ranges: Tensor
    speeds: Tensor
    powers: Tensor


class Sidelobes(NamedTuple):
    """In dB below the peak, as the mean power over frames of random data.

    Attributes:
        peak_db: each frame's highest, more than a cell away from the peak.
        peak_on_cells_db: the same at whole cells, where an ideal frame has none.
        integrated_db: the sum over those whole cells.
        equal_speed_db: the mean over those of them that differ only in range. -100 is none.
    """

    peak_db: float
    peak_on_cells_db: float
    integrated_db: float
    equal_speed_db: float


@torch.no_grad()
def range_speed(radar: Radar, echoes: Echoes) -> Map:
    """The matched filter of the first frame, over the searched region."""
    scene, waveform = radar.scene, radar.waveform
    y, x = (own[:1].reshape(-1, waveform.n) for own in (echoes.y, echoes.x))
    sounding = Sounding.of(waveform.modulate(x)[None], waveform.n)
    delays = _axis(scene.max_delay / 2, 1, y) + scene.max_delay / 2
    dopplers = _axis(scene.max_doppler, scene.cell, y)
    powers = energy(sounding.matched(waveform.to_time(y).view(1, -1), delays, dopplers))[0]
    return Map(delays * scene.metres, dopplers * scene.metres_per_second, powers)


@torch.no_grad()
def ambiguity(radar: Radar, seed: int = 0) -> tuple[Map, Sidelobes]:
    """One frame's map of its own echo, behind the stages, and the sidelobes of many frames.

    Both reach as far as two targets in the searched region can lie apart.
    """
    scene, waveform = radar.scene, radar.waveform
    count = max(4, _DRAWN_SYMBOLS // radar.symbols_per_frame)
    data = radar.random_symbols(count * scene.frames, batch_rng(seed, Split.TEST, 0))
    sent = radar.transmitter(radar.modulate(data), waveform.prefix, seed).unflatten(0, (count, -1))
    own = sent[..., waveform.prefix :].flatten(1)
    reach = min(2 * scene.max_doppler, waveform.n / 2)

    def powers(frames: slice, delays: Tensor, dopplers: Tensor) -> Tensor:
        found = energy(Sounding.of(sent[frames], waveform.n).matched(own[frames], delays, dopplers))
        return found / energy(own[frames]).sum(1)[:, None, None]

    def beyond_peak(delays: Tensor, dopplers: Tensor) -> Tensor:
        is_outside = torch.maximum(delays.abs()[:, None], dopplers.abs() / scene.cell) > 0.999
        parts = [powers(slice(k, k + 4), delays, dopplers) for k in range(0, count, 4)]
        return (torch.cat(parts) * is_outside).flatten(1)

    fine = _axis(scene.max_delay, 1, own), _axis(reach, scene.cell, own)
    whole = _axis(scene.max_delay, 1, own, 1), _axis(reach, scene.cell, own, 1)
    between, on_cells = beyond_peak(*fine), beyond_peak(*whole)
    at_rest = on_cells.view(count, len(whole[0]), -1)[:, : len(whole[0]) // 2, len(whole[1]) // 2]
    levels = between.amax(1), on_cells.amax(1), on_cells.sum(1), at_rest
    means = (own.mean().clamp_min(_NONE) for own in levels)
    shown = fine[0] * scene.metres, fine[1] * scene.metres_per_second, powers(slice(1), *fine)[0]
    return Map(*shown), Sidelobes(*(10 * float(mean.log10()) for mean in means))


def _axis(reach: float, cell: float, like: Tensor, fine: int = _FINE) -> Tensor:
    """Through 0, and through every whole cell."""
    fine = max(min(fine, 2), min(fine, int(_MOST_POINTS * cell / (2 * reach + cell))))
    half = max(1, int(reach / cell * fine))
    return torch.arange(-half, half + 1).to(like.device, like.dtype.to_real()) * (cell / fine)
