"""What a radar looks at, in physical units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from afdm_torch.support import building, checks, units
from afdm_torch.support.checks import InputError
from afdm_torch.support.errors import about

MOST_TARGETS = 16
_MOST_SAMPLES = 2**17  # of the frames that are joined
_MOST_DRAWS = 1000
_EXAMPLE = "as in targets: {car: {range_m: 200, speed_mps: -20}}"

Span = tuple[float, float]


class Targets(NamedTuple):
    """Each is `[batch, targets]`, in the units and signs of `Paths`. Delays need not be whole.

    An estimator gives the strongest first. Where `found` is false, the rest is its best guess.
    """

    delays: Tensor
    dopplers: Tensor
    gains: Tensor
    found: Tensor

    @property
    def places(self) -> Tensor:
        """`[batch, 2, targets]`: the delays and the Dopplers."""
        return torch.stack([self.delays, self.dopplers], 1)


@dataclass
class Target:
    """Each value is a number, or `[low, high]` for one that is drawn anew in each frame.

    Attributes:
        speed_mps: the rate at which the range grows, so negative for a target that approaches.
        power_db: of its echo, against the other targets'.
        beside, cells: in place of a range and a speed: so many cells from an earlier target, in a
            random direction. A cell is a sample of delay, and the Doppler that the frames resolve.
    """

    range_m: Any = None
    speed_mps: Any = None
    power_db: Any = 0.0
    beside: str | None = None
    cells: Any = None

    def __post_init__(self) -> None:
        given = [own is not None for own in (self.range_m, self.beside, self.cells)]
        is_relative = given == [False, True, True] and self.speed_mps is None
        if not is_relative and given != [True, False, False]:
            raise InputError("give range_m and speed_mps, or else beside and cells")
        self.range_m = _span("range_m", self.range_m or 0, 0)
        self.speed_mps = _span("speed_mps", self.speed_mps or 0)
        self.power_db, self.cells = (
            _span("power_db", self.power_db),
            _span("cells", self.cells or 0, 0),
        )

    @property
    def is_fixed(self) -> bool:
        return self.beside is None and len({*self.range_m}) == len({*self.speed_mps}) == 1


class Scene:
    """A monostatic radar and its targets. The echo travels there and back, so

        delay = 2·range/c · n·spacing,    Doppler = 2·speed/c · carrier/spacing.

    Args:
        targets: by name, each with the settings of `Target`.
        frames: how many are joined. They are sent back to back.
        max_range_m, max_speed_mps: what estimators search. Default: up to the prefix, and a cell
            beyond the fastest target.
        apart: a frame is drawn again if chance puts two targets closer than so many cells. Their
            bound grows without limit as they meet, so its mean would not settle.

    Attributes:
        metres, metres_per_second: of a sample of delay, and of a subcarrier spacing of Doppler.
        cell: the Doppler that the frames resolve, in subcarrier spacings.
    """

    def __init__(
        self,
        n: int,
        prefix: int,
        subcarrier_spacing_khz: float | None,
        carrier_ghz: float,
        targets: Mapping[str, Mapping | None],
        frames: int = 1,
        max_range_m: float | None = None,
        max_speed_mps: float | None = None,
        apart: float = 1.0,
    ) -> None:
        if subcarrier_spacing_khz is None:
            raise InputError("metres need a sample rate; set scenario.subcarrier_spacing_khz")
        spacing = units.spacing_hz(subcarrier_spacing_khz)
        carrier = 1e9 * checks.number("carrier_ghz", carrier_ghz, 1e-3, 1e3)
        self.metres = units.SPEED_OF_LIGHT / (2 * n * spacing)
        self.metres_per_second = units.SPEED_OF_LIGHT * spacing / (2 * carrier)
        self.frames = checks.whole("frames", frames, 1, max(1, _MOST_SAMPLES // n))
        self.cell, self.targets = doppler_cell(n, prefix, self.frames), _listed(targets)
        self.apart, reaches = checks.number("apart", apart, 0), self._reaches()
        for name, (nearest, farthest, fastest) in reaches.items():
            if nearest < 0:
                raise InputError(f"targets.{name} can lie at {nearest:.4g} m; move it further out")
            self._check_range(f"targets.{name}", farthest, prefix)
            self._check_speed(f"targets.{name}", fastest, n)
        farthest, fastest = (max(own[k] for own in reaches.values()) for k in (1, 2))
        self.max_delay = float(prefix)
        self.max_doppler = min(fastest / self.metres_per_second + self.cell, n / 2)
        if max_range_m is not None:
            self._check_range("max_range_m", checks.positive("max_range_m", max_range_m), prefix)
            _check_searched("max_range_m", max_range_m, farthest, "m")
            self.max_delay = max_range_m / self.metres
        if max_speed_mps is not None:
            self._check_speed("max_speed_mps", checks.number("max_speed_mps", max_speed_mps), n)
            _check_searched("max_speed_mps", max_speed_mps, fastest, "m/s")
            self.max_doppler = max_speed_mps / self.metres_per_second

    def draw(self, batch: int, rng: np.random.Generator) -> Targets:
        """In double precision. The strongest gain has the size 1, and all phases are random."""
        drawn = self._drawn(batch, rng)
        for _ in range(_MOST_DRAWS):
            if not (close := self._too_close(drawn)).any():
                break
            drawn[:, close] = self._drawn(int(close.sum()), rng)
        else:
            raise InputError(
                f"the targets seldom lie {self.apart:g} cells apart; widen their ranges and "
                "speeds, or lower scenario.radar.apart"
            )
        delays, dopplers, powers_db, phases = torch.from_numpy(drawn)
        sizes = 10 ** ((powers_db - powers_db.amax(1, keepdim=True)) / 20)
        return Targets(delays, dopplers, torch.polar(sizes, phases), torch.ones_like(sizes).bool())

    def _drawn(self, batch: int, rng: np.random.Generator) -> np.ndarray:
        """`[4, batch, targets]`: delays, Dopplers, powers in dB and phases."""
        drawn: dict[str, np.ndarray] = {}
        for name, own in self.targets.items():
            spans = own.range_m, own.speed_mps, own.power_db, own.cells
            metres, speed, power_db, cells = (rng.uniform(a, b, batch) for a, b in spans)
            way, phase = rng.uniform(0, 2 * np.pi, (2, batch))
            place = np.stack([metres / self.metres, speed / self.metres_per_second])
            if own.beside is not None:
                place = drawn[own.beside][:2] + cells * [np.cos(way), self.cell * np.sin(way)]
            drawn[name] = np.stack([*place, power_db, phase])
        return np.stack([*drawn.values()], 2)

    def _too_close(self, drawn: np.ndarray) -> np.ndarray:
        """The frames in which two targets have met by chance, and not as they were placed."""
        close = np.zeros(drawn.shape[1], bool)
        for (i, (name, one)), (k, (_, other)) in combinations(enumerate(self.targets.items()), 2):
            delay, doppler = drawn[:2, :, i] - drawn[:2, :, k]
            if other.beside != name and not (one.is_fixed and other.is_fixed):
                close |= np.hypot(delay, doppler / self.cell) < self.apart
        return close

    def _reaches(self) -> dict[str, tuple[float, float, float]]:
        """Each target's least and largest range, and its largest speed."""
        found: dict[str, tuple[float, float, float]] = {}
        for name, own in self.targets.items():
            if own.beside is None:
                found[name] = *own.range_m, max(map(abs, own.speed_mps))
                continue
            if own.beside not in found:
                raise InputError(
                    f"targets.{name}.beside must name a target that is listed before it"
                )
            (near, far, fast), metres = found[own.beside], own.cells[1] * self.metres
            speed = own.cells[1] * self.cell * self.metres_per_second
            found[name] = near - metres, far + metres, fast + speed
        return found

    def _check_range(self, what: str, metres: float, prefix: int) -> None:
        if metres > prefix * self.metres:
            raise InputError(
                f"{what} reaches {metres:,.1f} m, and the prefix of {prefix} samples covers only "
                f"{prefix * self.metres:,.1f} m; lower it, or set "
                f"scenario.prefix={math.ceil(metres / self.metres)}"
            )

    def _check_speed(self, what: str, speed: float, n: int) -> None:
        if speed >= (limit := n / 2 * self.metres_per_second):
            raise InputError(
                f"{what} reaches {speed:,.1f} m/s, and speeds from {limit:,.1f} m/s on are "
                "ambiguous, since their shift is half the sample rate; lower it or the carrier"
            )


def doppler_cell(n: int, prefix: int, frames: int) -> float:
    """One over the time from the first frame's first sample to the last one's last."""
    return n / (frames * (n + prefix) - prefix)


def _check_searched(name: str, limit: float, reached: float, unit: str) -> None:
    if reached > limit:
        raise InputError(
            f"a target reaches {reached:,.1f} {unit}, beyond the {limit:,g} {unit} up to which "
            f"estimators search, so it would be taken for another; raise scenario.radar.{name}"
        )


def _listed(targets: object) -> dict[str, Target]:
    if not isinstance(targets, Mapping):
        raise InputError(f"targets must give each target a name, {_EXAMPLE}")
    listed = {}
    for name, own in ((str(name), own) for name, own in targets.items() if own is not None):
        with about(f"targets.{name}"):
            if not isinstance(own, Mapping):
                raise InputError(f"must be a mapping, {_EXAMPLE}")
        listed[name] = building.call(f"targets.{name}", Target, own)
    checks.whole("the number of targets", len(listed), 1, MOST_TARGETS)
    if len(listed) == 1 and any(listed[name := min(listed)].power_db):
        raise InputError(
            f"targets.{name}.power_db counts against other targets; set snr_db instead"
        )
    places = [(own.range_m, own.speed_mps) for own in listed.values() if own.is_fixed]
    if len({*places}) < len(places):
        raise InputError("two targets at one range and speed give one echo; move one of them")
    return listed


def _span(name: str, value: object, low: float = -math.inf) -> Span:
    ends = list(value) if isinstance(value, list | tuple) else [value]
    if len(ends) not in (1, 2):
        raise InputError(f"{name} must be a number, or [low, high] (got {value!r})")
    numbers = [checks.number(name, end, low) for end in ends]
    return min(numbers), max(numbers)
