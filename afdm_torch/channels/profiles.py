"""Random channel models. Each draws a new channel of unit mean power for every frame."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch

from afdm_torch.channels import pulse
from afdm_torch.channels.arrays import ONE_PAIR, Arrays
from afdm_torch.channels.paths import Paths
from afdm_torch.channels.pulse import PulsedPaths
from afdm_torch.channels.taps import Taps
from afdm_torch.seeding import Split
from afdm_torch.support import checks
from afdm_torch.support.checks import InputError

# More paths bring a frame's Doppler spectrum nearer to Jakes's, and take longer to sum.
PATHS_PER_DELAY = 16
LOS_ANGLE_DEG = 45.0  # near TR 38.901's line of sight, at 0.7 of the largest Doppler

Drawn = Paths | Taps | PulsedPaths


class PathTable(NamedTuple):
    """Paths whose delay and Doppler are the same in every frame. The powers add up to 1."""

    delays: list[int]
    dopplers: list[float]
    powers: list[float]


class Profile(ABC):
    """A distribution of channels.

    Attributes:
        max_delay: the longest delay, in samples.
        max_doppler: the largest Doppler, in subcarrier spacings.
        fractional: whether Dopplers can lie between subcarriers.
        table: the paths, if they lie on samples and only their gains change from frame to frame.
        rayleigh: whether all gains of the table are Rayleigh.
        delay_share: the longest delay over the frame's duration, if delays are given in seconds.
        sampled_for_n: the n at which such delays became samples, if draws do not show it.
        antennas: `(rx, tx)`. Beyond (1, 1), draws have those axes, and each pair the power 1/tx.
        users: how many share the transmit antennas, in equal parts and in order.
    """

    max_delay: int
    max_doppler: float
    fractional: bool
    table: PathTable | None = None
    rayleigh: bool = True
    delay_share: float | None = None
    sampled_for_n: int | None = None
    antennas = 1, 1
    users = 1

    @abstractmethod
    def draw(self, batch: int, rng: np.random.Generator, split: Split = Split.TEST) -> Drawn:
        """Channels for `batch` frames, on the CPU. All randomness must come from `rng`."""

    def behind(self, rolloff: float) -> Self:
        """A copy whose delays between samples pass a raised cosine, in place of the sinc."""
        other = copy.copy(self)
        other.use_rolloff(rolloff)
        return other

    def use_rolloff(self, rolloff: float) -> None:  # noqa: B027
        """For a model that makes its taps from delays between samples."""

    @property
    def stream_powers(self) -> list[float]:
        """The mean power with which each transmit antenna reaches a receive antenna."""
        return [1 / self.antennas[1]] * self.antennas[1]

    def max_delay_at(self, n: int) -> int | None:
        """A bound on `max_delay` for frames of n samples, or None if there can be none."""
        return self.max_delay if self.delay_share is None else pulse.last_tap(self.delay_share * n)

    def check_arrays(self, arrays: Arrays) -> None:
        """Refuse a scenario's antennas, if the model cannot have them."""
        if self.antennas == (1, 1):
            return
        name, (rx, tx) = type(self).__name__, self.antennas
        if (rx, tx) != (arrays.rx, arrays.tx):
            raise InputError(
                f"{name} draws {rx} x {tx} antennas (rx x tx), and the scenario has {arrays.rx} x "
                f"{arrays.tx}; set rx_antennas={rx} and tx_antennas={tx}"
            )
        arrays.refuse_correlation(f"{name} draws its own antennas")


class Spatial(Profile):
    """A model of one pair of antennas that also knows what several pairs have in common."""

    def draw(self, batch: int, rng: np.random.Generator, split: Split = Split.TEST) -> Drawn:
        return self.draw_pairs(batch, rng, split, ONE_PAIR)

    @abstractmethod
    def draw_pairs(
        self, batch: int, rng: np.random.Generator, split: Split, arrays: Arrays
    ) -> Drawn:
        """As `draw`, with the arrays' axes. A frame's pairs share their delays and Dopplers."""


class FixedPaths(Spatial):
    """Paths at given delays and Dopplers, with independent Rayleigh gains.

    Args:
        delays: in samples. If one falls between samples, all paths pass a sinc pulse.
        powers_db: relative mean powers. Default: equal.
        fading: if false, each gain is the square root of its power, as for an AWGN channel.
        phases_deg: the phases of the gains without fading.
        k_factor_db: adds a line of sight at the earliest path's delay and Doppler, this much
            stronger than all other paths together. Only its phase is random.
        los_path: instead, the index of the listed path that is the line of sight.
    """

    def __init__(
        self,
        delays: Sequence[float],
        dopplers: Sequence[float],
        powers_db: Sequence[float] | None = None,
        fading: bool = True,
        phases_deg: Sequence[float] | None = None,
        k_factor_db: float | None = None,
        los_path: int | None = None,
    ) -> None:
        at = _delays(delays)
        shifts = np.array(_per_path("dopplers", dopplers, len(at)))
        phases = np.radians(_per_path("phases_deg", phases_deg, len(at)))
        rows, powers, self._los = _with_line_of_sight(at, powers_db, k_factor_db, los_path)
        at, shifts, phases = at[rows], shifts[rows], phases[rows]
        self.fading = checks.flag("fading", fading)
        if fading and phases_deg is not None:
            raise InputError("phases_deg needs fading=false: fading gains have random phases")
        if not fading and self._los is not None:
            raise InputError("a line of sight needs fading=true: without it, no path fades")
        if not fading and len(set(zip(at, shifts, strict=True))) < len(at):
            raise InputError(
                "without fading, paths at one delay and Doppler are one path: join them"
            )
        self.max_delay, self.max_doppler = pulse.max_delay(at), float(abs(shifts).max())
        self.fractional, self.rayleigh = bool((shifts % 1).any()), fading and self._los is None
        self._delays, self._dopplers = torch.from_numpy(at), torch.from_numpy(shifts)
        self._powers, self._phases = powers, phases
        if not (at % 1).any():
            self.table = PathTable(at.astype(int).tolist(), shifts.tolist(), powers.tolist())
        self.use_rolloff(0.0)

    def use_rolloff(self, rolloff: float) -> None:
        at, shifts, powers = self._delays.numpy(), self._dopplers.numpy(), self._powers
        amplitudes, self._weights = np.sqrt(powers) * np.exp(1j * self._phases), None
        if (at % 1).any():
            weights = pulse.tap_weights(at, powers, rolloff)
            self._weights = weights * torch.tensor(powers**0.5).float()
            amplitudes = np.exp(1j * self._phases)
            if not self.fading:  # pulses at one Doppler overlap, and add in amplitude
                taps = self._weights.numpy() * amplitudes
                sums = [taps[:, shifts == shift].sum(1) for shift in np.unique(shifts)]
                amplitudes /= np.linalg.norm(sums)
        self._amplitudes = torch.from_numpy(amplitudes).to(torch.complex64)

    def draw_pairs(
        self, batch: int, rng: np.random.Generator, split: Split, arrays: Arrays
    ) -> Paths | PulsedPaths:
        gains = self._amplitudes.expand(batch, *arrays.axes, -1)
        if self.fading:
            gains = gains * arrays.fading(rng, batch, len(self._delays), self._los)
        if self._weights is None:
            return Paths(gains, self._delays, self._dopplers.clone())
        return PulsedPaths(gains[..., None], self._dopplers, self._weights, self.max_doppler)

    def check_arrays(self, arrays: Arrays) -> None:
        if self.fading:
            return
        arrays.refuse_correlation("without fading, all antennas have the same gains")
        if arrays.tx > 1:
            raise InputError(
                "without fading, all transmit antennas have the same channel, so no receiver can "
                "tell their streams apart; set tx_antennas=1, or fading=true"
            )


class GridPaths(FixedPaths):
    """One path of equal power at every delay `0..max_delay` and every whole Doppler."""

    table: PathTable

    def __init__(self, max_delay: int, max_doppler: int) -> None:
        delays = checks.whole("max_delay", max_delay, 0, checks.MAX_DELAY) + 1
        reach = checks.whole("max_doppler", max_doppler)
        checks.whole("the number of paths", delays * (2 * reach + 1), 1, checks.MAX_PATHS)
        cells = [
            (delay, doppler) for delay in range(delays) for doppler in range(-reach, reach + 1)
        ]
        super().__init__([cell[0] for cell in cells], [cell[1] for cell in cells])


class RandomPaths(Spatial):
    """Paths of equal power at new places in every frame.

    With whole delays and Dopplers they take distinct cells of the delay-Doppler grid. Otherwise
    each delay and each Doppler is uniform and independent.

    Args:
        fractional: whether Dopplers lie between subcarriers.
        fractional_delays: whether delays lie between samples, behind a sinc pulse. They also
            do if `max_delay` is not whole.
    """

    _rolloff = 0.0

    def __init__(
        self,
        paths: int,
        max_delay: float,
        max_doppler: float,
        fractional: bool = False,
        fractional_delays: bool = False,
    ) -> None:
        self._longest = checks.number("max_delay", max_delay, 0, checks.MAX_DELAY)
        self._pulsed = checks.flag("fractional_delays", fractional_delays) or self._longest % 1 > 0
        self.max_delay = pulse.last_tap(self._longest) if self._pulsed else int(self._longest)
        self.max_doppler = checks.number("max_doppler", max_doppler, 0, checks.MAX_N)
        self.fractional = checks.flag("fractional", fractional)
        most = checks.MAX_PATHS
        if not fractional:
            self._width = 2 * checks.whole("max_doppler (without fractional)", max_doppler) + 1
            most = most if self._pulsed else min(most, self._width * (self.max_delay + 1))
        self.paths = checks.whole("paths", paths, 1, most)

    def use_rolloff(self, rolloff: float) -> None:
        self._rolloff = rolloff

    def draw_pairs(
        self, batch: int, rng: np.random.Generator, split: Split, arrays: Arrays
    ) -> Paths | PulsedPaths:
        shape = (batch, self.paths)
        if self._pulsed:
            between = rng.uniform(0, self._longest, shape)
            weights = pulse.raised_cosine(between, self.max_delay, self._rolloff)
            weights /= np.linalg.norm(weights, axis=1, keepdims=True)  # for the cut tails
        elif self.fractional:
            delays = rng.integers(self.max_delay + 1, size=shape)
        if self.fractional:
            dopplers = rng.uniform(-self.max_doppler, self.max_doppler, shape)
        elif self._pulsed:
            dopplers = rng.integers(self._width, size=shape).astype(float) - self.max_doppler
        else:
            order = rng.random((batch, self._width * (self.max_delay + 1)))
            cells = order.argpartition(self.paths - 1, axis=1)[:, : self.paths]
            delays = cells // self._width
            dopplers = (cells % self._width).astype(float) - self.max_doppler
        gains, shifts = arrays.fading(rng, *shape) * self.paths**-0.5, torch.from_numpy(dopplers)
        if not self._pulsed:
            return Paths(gains, torch.from_numpy(delays), shifts)
        pulses = torch.from_numpy(weights).float()
        return PulsedPaths(gains[..., None], shifts[..., None], pulses, self.max_doppler)


class Jakes(Spatial):
    """A power-delay profile whose paths have Dopplers `max_doppler · cos θ`, θ uniform.

    Args:
        delays: in samples. If one falls between samples, all paths pass a sinc pulse.
        powers_db: the relative mean power of each delay. Default: equal.
        paths_per_delay: how many paths share each delay's power. Many give the classical
            Jakes spectrum within a frame.
        k_factor_db: adds a line of sight at the earliest delay, this much stronger than all
            other paths together. Only its phase is random.
        los_angle_deg: between the line of sight and the motion. At 0 the frequency rises most.
        los_path: in place of `k_factor_db`, the index of the delay that is the line of sight.
    """

    def __init__(
        self,
        delays: Sequence[float],
        max_doppler: float,
        powers_db: Sequence[float] | None = None,
        paths_per_delay: int = 1,
        k_factor_db: float | None = None,
        los_angle_deg: float = LOS_ANGLE_DEG,
        los_path: int | None = None,
    ) -> None:
        at = _delays(delays)
        rows, powers, los = _with_line_of_sight(at, powers_db, k_factor_db, los_path)
        at, most = at[rows], checks.MAX_PATHS // len(rows)
        repeats = checks.whole("paths_per_delay", paths_per_delay, 1, most)
        self.max_delay = pulse.max_delay(at)
        self.max_doppler = checks.number("max_doppler", max_doppler, 0, checks.MAX_N)
        self.fractional = self.max_doppler > 0
        self._delays = torch.from_numpy(at).repeat_interleave(repeats)
        self._profile = at, powers
        self.use_rolloff(0.0)
        amplitudes = (torch.from_numpy(powers).float() / repeats).sqrt()[:, None].repeat(1, repeats)
        if los is not None:  # one path carries all of its power
            amplitudes[los] = 0
            amplitudes[los, 0] = math.sqrt(powers[los])
        self._amplitudes, self._los = amplitudes.flatten(), None if los is None else los * repeats
        angle = math.radians(checks.number("los_angle_deg", los_angle_deg))
        self._los_doppler = -self.max_doppler * math.cos(angle)

    def use_rolloff(self, rolloff: float) -> None:
        at, powers = self._profile
        self._weights = pulse.tap_weights(at, powers, rolloff) if (at % 1).any() else None

    def draw_pairs(
        self, batch: int, rng: np.random.Generator, split: Split, arrays: Arrays
    ) -> Paths | PulsedPaths:
        shape = (batch, len(self._delays))
        dopplers = torch.from_numpy(self.max_doppler * np.cos(rng.uniform(0, 2 * np.pi, shape)))
        if self._los is not None:
            dopplers[:, self._los] = self._los_doppler
        gains = arrays.fading(rng, *shape, self._los) * self._amplitudes
        if self._weights is None:
            return Paths(gains, self._delays, dopplers)
        by_delay = (self._weights.shape[1], -1)
        gains, dopplers = gains.unflatten(-1, by_delay), dopplers.unflatten(1, by_delay)
        return PulsedPaths(gains, dopplers, self._weights, self.max_doppler)


def _with_line_of_sight(
    delays: np.ndarray, powers_db: Sequence[float] | None, k_db: float | None, los: int | None
) -> tuple[list[int], np.ndarray, int | None]:
    """For each path its row in the user's lists and its power, and which is the line of sight."""
    rows, powers = list(range(len(delays))), np.array(unit_powers(powers_db, len(delays)))
    if k_db is None:
        return rows, powers, None if los is None else checks.whole("los_path", los, 0, rows[-1])
    if los is not None:
        raise InputError("a listed path is the line of sight already; unset k_factor_db")
    k = 10 ** (checks.number("k_factor_db", k_db, -100, 100) / 10)
    return [*rows, int(delays.argmin())], np.append(powers, k) / (1 + k), len(rows)


def unit_powers(powers_db: Sequence[float] | None, count: int) -> list[float]:
    """Relative powers in dB as linear powers that add up to 1."""
    decibels = np.array(_per_path("powers_db", powers_db, count))
    powers = 10 ** ((decibels - decibels.max()) / 10)
    return (powers / powers.sum()).tolist()


def _delays(delays: Sequence[float]) -> np.ndarray:
    delays = checks.listed("delays", delays)
    checks.whole("the number of paths", len(delays), 1, checks.MAX_PATHS)
    samples = np.array([checks.number("each of delays", d, 0, checks.MAX_DELAY) for d in delays])
    if 0 < samples.max() < 1e-3:
        raise InputError(
            f"delays are in samples, and these look like seconds (got up to {samples.max():g}); "
            "multiply them by n and the subcarrier spacing in hertz"
        )
    return samples


def _per_path(name: str, values: Sequence[float] | None, count: int) -> list[float]:
    values = [0.0] * count if values is None else checks.listed(name, values)
    if len(values) != count:
        raise InputError(f"{name} must have one entry per delay: {count} (got {len(values)})")
    return [checks.number(f"each of {name}", value) for value in values]
