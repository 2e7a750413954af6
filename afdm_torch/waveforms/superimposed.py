"""A pilot that lies on top of the data, and needs no guards."""

import math
from collections.abc import Collection

import torch
from torch import Tensor, nn

from afdm_torch.support import checks
from afdm_torch.support.checks import InputError
from afdm_torch.support.errors import warn
from afdm_torch.waveforms.base import Waveform, phasor
from afdm_torch.waveforms.layout import Layout

DEFAULT_SHARE = 0.1  # more gives a better first estimate, and leaves the data less energy
# Measured with bem and vamp on QPSK: beyond either limit, most frames are wrong even at 40 dB.
_MOST_UNKNOWNS = 0.18  # per data symbol
_LEAST_ENERGY = 0.7  # of the pilot, per unknown


class SuperimposedPilot(Layout):
    """Frames `√(1 - share)·data + pilot`, which keep unit mean energy.

    On every waveform the pilot is the same in time: AFDM's first chirp, `exp(j2π c1 t²)` with
    `c1 = (2g + 1)/2n`, whose echoes at each delay and Doppler are orthogonal. Further streams have
    it shifted in frequency, as far apart as they can be.

    >>> from afdm_torch import OFDM
    >>> layout = SuperimposedPilot(OFDM(256, prefix=2), max_delay=2, max_doppler=2, share=0.125)
    >>> len(layout.data), layout.energy
    (256, 32.0)
    """

    has_pilot = True

    def __init__(
        self,
        waveform: Waveform,
        max_delay: int,
        max_doppler: float,
        doppler_guard: int | None = None,
        share: float | None = None,
        streams: int = 1,
        users: int = 1,
        nulls: Collection[int] = (),
    ) -> None:
        super().__init__(waveform, max_delay, max_doppler, doppler_guard, streams, users, nulls)
        share = DEFAULT_SHARE if share is None else share
        self._share = checks.number("pilot_share", share, 0.001, 0.999)
        if (echoes := self.streams * (self.guard + 1)) > waveform.n:
            raise InputError(
                f"the pilots' {echoes} echoes cannot be told apart in {waveform.n} samples; at "
                f"these delays and Dopplers the smallest n that fits is {echoes}"
            )
        self.learned_samples: nn.Parameter | None = None
        self.learned_odds: nn.Parameter | None = None

    def make_learnable(self) -> None:
        if self.learned_samples is None:
            self.learned_samples = nn.Parameter(torch.view_as_real(self._chirps()).clone())
            odds = math.log(self._share / (1 - self._share))
            self.learned_odds = nn.Parameter(self.learned_samples.new_tensor(odds))

    @property
    def share(self) -> float | Tensor:
        return self._share if self.learned_odds is None else torch.sigmoid(self.learned_odds)

    @property
    def amplitude(self) -> float | Tensor:
        return (1 - self.share) ** 0.5

    @property
    def energy(self) -> float:  # type: ignore[override]
        return torch.as_tensor(self.share, dtype=torch.float64).item() * self._symbols

    @property
    def survives_precoder(self) -> bool:
        return True

    def warn_of_limits(self) -> None:
        unknowns = (self.max_delay + 1) * (2 * self.max_doppler + 1) * self.streams / self.users
        if unknowns > _MOST_UNKNOWNS * self._symbols:
            limit = f"only about {_MOST_UNKNOWNS * self._symbols:.0f} can be found beneath the data"
            way_out = "scenario.pilot=dedicated scenario.pilot_share=null"
        elif self.energy < _LEAST_ENERGY * unknowns:
            limit = f"the pilot's energy of {self.energy:.3g} must be about as large as that"
            way_out = f"scenario.pilot_share={2 * unknowns / self._symbols:.2g}"
        else:
            return
        warn(
            f"a superimposed pilot on {self._symbols} symbols has to find {unknowns:.0f} channel "
            f"gains, one for each delay and Doppler, and {limit}. A receiver that estimates the "
            f"channel will fail at any SNR; set {way_out}"
        )

    def pilot(self, like: Tensor) -> Tensor:
        learned = self.learned_samples
        samples = self._chirps() if learned is None else torch.view_as_complex(learned.double())
        if self.nulls:
            symbols = self.waveform.to_symbols(samples)
            empty = torch.tensor(self.nulls, device=symbols.device)
            samples = self.waveform.to_time(symbols.index_fill(1, empty, 0))
        samples = samples * (
            (self.share * self._symbols) ** 0.5 / samples.norm(dim=1, keepdim=True)
        )
        return self.waveform.to_symbols(samples.to(like.device, like.dtype)).reshape(1, -1)

    @property
    def _symbols(self) -> int:
        return len(self.data) // self.streams

    def _chirps(self) -> Tensor:
        n = self.waveform.n
        times = torch.arange(n, dtype=torch.float64, device=self.data.device)
        shifts = times[: self.streams, None] * (n // self.streams)
        cycles = (self.reach + 0.5) * times.square() + shifts * times
        return phasor(cycles / n, torch.complex128)
