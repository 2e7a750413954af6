"""A pilot with only so many zeros that the echoes of the channel's strong taps stand clear."""

import math
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor, nn

from afdm_torch.support import checks
from afdm_torch.support.checks import InputError
from afdm_torch.support.errors import warn
from afdm_torch.waveforms.base import Waveform, rate_value
from afdm_torch.waveforms.daft import AFDM, whole_doppler
from afdm_torch.waveforms.layout import Layout
from afdm_torch.waveforms.otfs import OTFS

_ENERGY = 0.9  # measured on EVA, where a third more or less costs under 1% of the throughput
# Of the frame. On EVA with 16-QAM, a Doppler that needs more loses a third of the frames or more.
_MOST_RESERVED = 0.11


class Zeros(NamedTuple):
    """How many stand before the pilot, where the later echoes of AFDM land, and after it."""

    before: int
    after: int

    @classmethod
    def of(cls, setting: object) -> "Zeros":
        """From `[before, after]`, or from their sum, of which two thirds go before."""
        if isinstance(setting, list | tuple) and len(setting) == 2:
            return cls(*(checks.whole("each side of pilot_guard", side) for side in setting))
        if isinstance(setting, bool) or not isinstance(setting, int | float):
            raise InputError(
                f"pilot_guard must be auto, a number of zeros, or [before, after] (got {setting!r})"
            )
        total = checks.whole("pilot_guard", setting)
        return cls(total - total // 3, total // 3)

    @classmethod
    def for_channel(cls, delay_span: float, max_doppler: float) -> "Zeros":
        """Room for the Dopplers of each strong tap, and half as much on the other side."""
        before = round((2 * short_reach(max_doppler) + 1) * (delay_span + 1))
        return cls(before, math.ceil(before / 2))

    @property
    def reserved(self) -> int:
        return self.before + 1 + self.after

    def __str__(self) -> str:
        return f"[{self.before},{self.after}]"


def short_reach(max_doppler: float) -> int:
    """The g of `c1 = (2g + 1)/2n` behind a short guard: just enough to part the taps' echoes."""
    return max(1, math.ceil(max_doppler))


def suited_energy(n: int, reserved: float) -> float:
    """A pilot's best energy grows as the root of the frame times the unknowns that it must find
    (Hassibi and Hochwald, 2003). The reserved positions stand for those."""
    return round(_ENERGY * math.sqrt(n * reserved), 1)


def warn_if_too_fast(layout: Layout, delay_span: float) -> bool:
    """Whether the strong taps' Dopplers are too many unknowns for any short pilot."""
    most, doppler = _MOST_RESERVED * layout.waveform.n, layout.max_doppler
    reaches = range(2, short_reach(doppler) + 1)
    resolved = max(
        (g for g in reaches if Zeros.for_channel(delay_span, g).reserved <= most), default=1
    )
    if resolved < doppler:
        factor = math.floor(100 * resolved / doppler) / 100
        warn(
            f"a Doppler of {doppler:.3g} subcarrier spacings is beyond the {resolved} that this "
            "pilot resolves at these delays, so many frames will be lost; multiply the channel's "
            f"speed_kmh, carrier_ghz or max_doppler by {factor:g} or less"
        )
    return resolved < doppler


class ShortGuard(Layout):
    """The pilot is symbol 0, and those of further streams are spread evenly over the frame.

    In OTFS the zeros fill the `2g + 1` Dopplers around the pilot's, delay by delay. So they clear
    the same echoes as in AFDM. The other echoes lie under the data, which a `joint` estimator
    can cope with.

    Args:
        zeros: of each stream's pilot: their number, or `[before, after]`.
        energy: of each stream's pilot. Default: `0.9·√(n·(zeros + 1))`.
        delay_span: the taps that hold the bulk of the channel's power, for advice.

    >>> layout = ShortGuard(AFDM(256, 3 / 512, 0, prefix=22), 22, max_doppler=0.86, zeros=[8, 4])
    >>> len(layout.data), layout.energy
    (243, 51.9)
    """

    has_pilot = True

    def __init__(
        self,
        waveform: Waveform,
        max_delay: int,
        max_doppler: float,
        zeros: object,
        energy: float | None = None,
        delay_span: float = 0.0,
        streams: int = 1,
        nulls: Collection[int] = (),
    ) -> None:
        if not isinstance(waveform, AFDM | OTFS):
            raise InputError(
                f"guards are defined for AFDM and OTFS (got {type(waveform).__name__}); set "
                "scenario.pilot=dedicated to give OFDM a comb, or scenario.pilot=superimposed "
                "scenario.pilot_guard=null"
            )
        self.zeros, self._delay_span = Zeros.of(zeros), delay_span
        guard = short_reach(max_doppler) - whole_doppler(max_doppler)
        super().__init__(waveform, max_delay, max_doppler, guard, streams, nulls=nulls)
        self._energy = checks.positive("pilot energy", self._suited if energy is None else energy)
        self._symbols = len(self.data) // self.streams
        self.learned_symbols: nn.Parameter | None = None
        self.learned_odds: nn.Parameter | None = None
        self.check_pilot_is_sent()

    def make_learnable(self) -> None:
        """The pilot may then spread over its zeros. The frame's energy stays as it is."""
        if self.learned_symbols is None:
            self.learned_symbols = nn.Parameter(torch.view_as_real(self._peaks()).clone())
            odds = math.log(self._energy / self._symbols)
            self.learned_odds = nn.Parameter(self.learned_symbols.new_tensor(odds))

    @property
    def share(self) -> float | Tensor:
        """The pilot's part of the frame's energy."""
        if self.learned_odds is None:
            return self._energy / (self._energy + self._symbols)
        return torch.sigmoid(self.learned_odds)

    @property
    def amplitude(self) -> float | Tensor:
        if self.learned_odds is None:
            return 1.0
        return ((1 - self.share) * (1 + self._energy / self._symbols)) ** 0.5

    @property
    def energy(self) -> float:  # type: ignore[override]
        if self.learned_odds is None:
            return self._energy
        return torch.sigmoid(self.learned_odds).item() * (self._energy + self._symbols)

    def reserve(self) -> set[int]:
        n, wanted = self.waveform.n, self.streams * self.zeros.reserved
        if wanted < n:
            found = {place for own in self._places() for place in own}
            if len(found) == wanted:
                return found
        way_out = f"set scenario.pilot_guard=auto, which is {self._advised} here"
        if 2 * self.streams * self._advised.reserved > n:
            way_out = "raise scenario.n, or lower the Doppler or the number of streams"
        raise InputError(
            f"a guard of {self.zeros} for each of {self.streams} pilots does not fit "
            f"{self.waveform}; {way_out}"
        )

    def pilot(self, like: Tensor) -> Tensor:
        learned = self.learned_symbols
        symbols = self._peaks() if learned is None else torch.view_as_complex(learned.double())
        places = torch.tensor(self._places(), device=like.device)
        if self.nulls and learned is not None:
            symbols = symbols * ~torch.isin(places, places.new_tensor(self.nulls)).to(
                symbols.device
            )
        size = (self.share * (self._energy + self._symbols)) ** 0.5 / symbols.norm(
            dim=1, keepdim=True
        )
        frames = super().pilot(like).view(self.streams, -1)
        return frames.scatter(1, places, (symbols * size).to(like.device, like.dtype)).view(1, -1)

    def warn_of_limits(self) -> None:
        advised, waveform, needed = self._advised, self.waveform, 2 * self.max_doppler + 1
        if isinstance(waveform, OTFS):
            apart, way_out = float(waveform.doppler_bins), "scenario.delay_bins=null"
        else:
            apart = abs(2 * waveform.n * rate_value(waveform.c1))
            way_out = "waveforms.afdm.c1=null scenario.doppler_guard=null"
        if warn_if_too_fast(self, self._delay_span):
            return
        if apart < needed - 1e-6:
            warn(
                f"the pilot's echoes are {apart:.3g} subcarriers apart, and a Doppler of "
                f"{self.max_doppler:.3g} needs {needed:.3g} to tell them apart; set {way_out}"
            )
        elif 2 * sum(self.zeros) < sum(advised):
            warn(
                f"a guard of {self.zeros} is too short for this channel: even the strong taps' "
                "echoes lie under the data, so many frames have no first estimate to start from; "
                f"set scenario.pilot_guard=auto, which is {advised} here"
            )
        elif 4 * self.energy < self._suited:
            warn(
                f"a pilot of energy {self.energy:g} is too weak to start from behind a short "
                f"guard; set scenario.pilot_energy=null, which is {self._suited:g} here"
            )

    @property
    def _advised(self) -> Zeros:
        return Zeros.for_channel(self._delay_span, self.max_doppler)

    @property
    def _suited(self) -> float:
        return suited_energy(self.waveform.n, self.zeros.reserved)

    def _peaks(self) -> Tensor:
        """`[streams, reserved]`: each pilot between its zeros."""
        offsets = torch.arange(self.zeros.reserved, device=self.data.device)
        return (offsets == self.zeros.before).expand(self.streams, -1).to(torch.complex128)

    def _places(self) -> list[list[int]]:
        offsets = range(-self.zeros.before, self.zeros.after + 1)
        return [[self._position(stream, own) for own in offsets] for stream in range(self.streams)]

    def _position(self, stream: int, offset: int) -> int:
        waveform = self.waveform
        if not isinstance(waveform, OTFS):
            return (stream * waveform.n // self.streams + offset) % waveform.n
        bins, width = waveform.delay_bins, min(2 * self.reach + 1, waveform.doppler_bins)
        delay, doppler = divmod(width // 2 - offset, width)
        delay = (stream * bins // self.streams + delay) % bins
        return (doppler - width // 2) % waveform.doppler_bins * bins + delay
