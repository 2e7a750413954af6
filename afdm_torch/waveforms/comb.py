"""OFDM's pilots, on evenly spaced subcarriers."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from afdm_torch.support import checks
from afdm_torch.support.checks import InputError
from afdm_torch.waveforms.base import Waveform, phasor
from afdm_torch.waveforms.daft import OFDM
from afdm_torch.waveforms.layout import Layout
from afdm_torch.waveforms.short_guard import suited_energy, warn_if_too_fast

_WIDEST_DEFAULT = 8  # wider combs average too little noise
_WIDEST_FOR_STRONG_TAPS = 16  # on EVA, wider ones lose more frames than they save subcarriers


class CombPilots(Layout):
    """Every `spacing`-th subcarrier is a pilot, and the streams take them in turn.

    Their phases are those of a chirp, so that they add no peak to the frame.

    Args:
        spacing: default: 8, or less where that gives a stream fewer pilots than it has taps.
        energy: of each stream's pilots together. Default: one per reserved position.
        taps: how many it must resolve. Default: all.

    >>> layout = CombPilots(OFDM(256, prefix=2), max_delay=2, max_doppler=2)
    >>> len(layout.data), layout.energy
    (224, 32.0)
    """

    has_pilot = True
    _delay_span: float | None = None

    def __init__(
        self,
        waveform: Waveform,
        max_delay: int,
        max_doppler: float,
        spacing: int | None = None,
        energy: float | None = None,
        streams: int = 1,
        users: int = 1,
        taps: int | None = None,
        nulls: Collection[int] = (),
    ) -> None:
        if not isinstance(waveform, OFDM):
            raise InputError(
                f"comb pilots are OFDM's (got {type(waveform).__name__}); set scenario.pilot="
                "dedicated to give AFDM and OTFS a guarded pilot, or scenario.pilot=superimposed"
            )
        taps = checks.whole("max_delay", max_delay) + 1 if taps is None else taps
        unknowns = checks.whole("streams", streams, 1) * taps
        widest = waveform.n // unknowns
        if widest < 2:
            raise InputError(
                f"a comb needs a pilot for each of {unknowns} taps, and as many subcarriers "
                f"between them; at these delays the smallest n that fits is {2 * unknowns}"
            )
        spacing = min(widest, _WIDEST_DEFAULT) if spacing is None else spacing
        self.spacing = checks.whole(f"pilot_spacing, for {unknowns} taps,", spacing, 2, widest)
        super().__init__(waveform, max_delay, max_doppler, 0, streams, users, nulls)
        if not all(map(self._teeth, range(self.streams))):
            raise InputError("null_symbols leaves none of the comb's pilots; list fewer")
        self.energy = checks.positive(
            "pilot energy", len(self.reserve()) if energy is None else energy
        )

    @classmethod
    def for_strong_taps(
        cls,
        waveform: Waveform,
        max_delay: int,
        max_doppler: float,
        spacing: int | None,
        energy: float | None,
        streams: int,
        delay_span: float,
        pilots: int,
        nulls: Collection[int] = (),
    ) -> "CombPilots":
        """The peer of a short guard, with about so many `pilots` for each stream by default."""
        if spacing is None:
            spacing = max(2, min(_WIDEST_FOR_STRONG_TAPS, waveform.n // (streams * pilots)))
        if energy is None:
            teeth = waveform.n / (streams * checks.whole("pilot_spacing", spacing, 2))
            energy = suited_energy(waveform.n, teeth)
        taps = math.ceil(delay_span) + 1
        comb = cls(waveform, max_delay, max_doppler, spacing, energy, streams, 1, taps, nulls)
        comb._delay_span = delay_span
        return comb

    def warn_of_limits(self) -> None:
        if self._delay_span is not None:
            warn_if_too_fast(self, self._delay_span)

    def reserve(self) -> set[int]:
        return set(range(0, self.waveform.n, self.spacing)) - {*self.nulls}

    def _teeth(self, stream: int) -> list[int]:
        own = range(stream * self.spacing, self.waveform.n, self.streams * self.spacing)
        return sorted({*own} - {*self.nulls})

    def pilot(self, like: Tensor) -> Tensor:
        frames = super().pilot(like).view(self.streams, -1)
        for stream, frame in enumerate(frames):
            teeth = self._teeth(stream)
            index = torch.arange(len(teeth), dtype=torch.float64, device=like.device)
            chirp = phasor(index.square() / (2 * len(teeth)), like.dtype)
            frame[teeth] = chirp * (self.energy / len(teeth)) ** 0.5
        return frames.view(1, -1)
