"""A channel model from the user's table of paths."""

import hashlib
import math
from pathlib import Path

import numpy as np

from afdm_torch.channels import pulse
from afdm_torch.channels.arrays import Arrays
from afdm_torch.channels.paths import Paths
from afdm_torch.channels.profiles import LOS_ANGLE_DEG, PATHS_PER_DELAY, FixedPaths, Jakes, Spatial
from afdm_torch.channels.taps import Taps
from afdm_torch.readers import doubts, path_csv
from afdm_torch.readers.path_csv import Column
from afdm_torch.seeding import Split
from afdm_torch.support import checks, units
from afdm_torch.support.checks import InputError


class PathFile(Spatial):
    """Paths with independent Rayleigh gains, from a CSV file of delay, power and Doppler.

    The header gives the units, as in `delay_ns,power_db,doppler_hz`. A positive Doppler in hertz
    raises the frequency, so `ν = -doppler_hz / spacing`. If a delay falls between samples, all
    paths pass a sinc pulse and tap 0 is the lag -6.

    Args:
        subcarrier_spacing_khz: needed for seconds and hertz. The sample rate is n spacings.
        prefix: if given, a path that arrives after it is refused by its line.
        carrier_ghz, speed_kmh: in place of a Doppler column: each delay has a Jakes spectrum.
        paths_per_delay, los_angle_deg: as in `Jakes`, with a speed.
        k_factor_db: adds a line of sight, as in `FixedPaths` and `Jakes`.
        fading: if false, the gains are constant, with the phases of a phase column.

    Attributes:
        fingerprint: a hash of the paths, which changes when they do.
        note: what was understood of the file, in words.
    """

    def __init__(
        self,
        n: int,
        file: str | Path,
        subcarrier_spacing_khz: float | None = None,
        prefix: int | None = None,
        carrier_ghz: float | None = None,
        speed_kmh: float | None = None,
        paths_per_delay: int = PATHS_PER_DELAY,
        k_factor_db: float | None = None,
        los_angle_deg: float = LOS_ANGLE_DEG,
        fading: bool = True,
    ) -> None:
        self.n = checks.whole("n", n, 1, checks.MAX_N)
        self.file = doubts.named_file("file", file, "scenario.channel.file=paths.csv")
        spacing = subcarrier_spacing_khz
        self._spacing = None if spacing is None else units.spacing_hz(spacing)
        self._model: FixedPaths | Jakes
        with doubts.about(self.file):
            table = path_csv.read_paths(self.file, checks.flag("fading", fading))
            reach = self._reach(table.doppler, speed_kmh, carrier_ghz, fading)
            delays, powers_db = self._delays(table.delay, prefix), _powers_db(table.power)
            dopplers = self._dopplers(table.doppler) if table.doppler else np.zeros_like(delays)
            at, powers, phases = delays.tolist(), powers_db.tolist(), _phases_deg(table.phase)
            if reach:
                los = k_factor_db, los_angle_deg, table.los
                self._model = Jakes(at, reach, powers, paths_per_delay, *los)
            else:
                gains = fading, phases, k_factor_db, table.los
                self._model = FixedPaths(at, dopplers.tolist(), powers, *gains)
        digest = hashlib.sha256(np.stack([delays, dopplers, powers_db]).data)
        if table.los is not None or phases is not None:
            digest.update(repr((table.los, phases)).encode())
        # Stored counts in which padding between samples brought in the pulse must not match.
        if (self._in_samples(table.padding) % 1).any() and not (delays % 1).any():
            digest.update(b"padding skipped")
        self.fingerprint = digest.hexdigest()
        model = self._model
        self.max_delay, self.max_doppler = model.max_delay, model.max_doppler
        self.fractional, self.table, self.rayleigh = model.fractional, model.table, model.rayleigh
        used = (table.delay, table.power, table.doppler, table.phase)
        self.note = (
            f"Read {self.file.name} as {units.counted(len(delays), 'path')}, from the columns "
            f"{', '.join(repr(column.name) for column in used if column)}.\n"
        ) + units.spreads(delays, 10 ** (powers_db / 10), self.max_doppler, self.n, self._spacing)
        if table.delay.unit in units.SECONDS:
            self.delay_share, self.sampled_for_n = delays.max() / self.n, self.n

    def draw_pairs(
        self, batch: int, rng: np.random.Generator, split: Split, arrays: Arrays
    ) -> Paths | Taps:
        drawn = self._model.draw_pairs(batch, rng, split, arrays)
        return drawn if isinstance(drawn, Paths) else drawn.taps(self.n)

    def use_rolloff(self, rolloff: float) -> None:
        self._model = self._model.behind(rolloff)

    def check_arrays(self, arrays: Arrays) -> None:
        self._model.check_arrays(arrays)

    def _reach(
        self,
        listed: Column | None,
        speed_kmh: float | None,
        carrier_ghz: float | None,
        fading: bool,
    ) -> float:
        """The largest Doppler of a table without Dopplers."""
        if listed and (speed_kmh, carrier_ghz) != (None, None):
            raise InputError(
                f"the column {listed.name!r} gives the Dopplers; unset carrier_ghz and speed_kmh, "
                "or delete the column"
            )
        if listed or speed_kmh == 0:
            return 0.0
        if speed_kmh is None or carrier_ghz is None or self._spacing is None:
            raise InputError(
                "no doppler column; set carrier_ghz, speed_kmh and "
                "subcarrier_spacing_khz to give each delay a Jakes spectrum, set speed_kmh=0 for "
                "a constant channel, or add a column named doppler_hz or doppler_subcarriers"
            )
        if not fading:
            raise InputError("a Jakes spectrum fades; with fading=false, add a Doppler column")
        return units.max_doppler(speed_kmh, carrier_ghz, self._spacing, self.n / 2)

    def _spacing_for(self, column: Column) -> float:
        if self._spacing is None:
            raise InputError(
                f"column {column.name!r} has a physical unit; set subcarrier_spacing_khz"
            )
        return self._spacing

    def _in_samples(self, column: Column) -> np.ndarray:
        delays = _clipped(column)
        if column.unit in units.SECONDS:
            delays = delays * units.SECONDS[column.unit] * self.n * self._spacing_for(column)
            delays = units.snapped(delays)
        return delays + 0.0  # -0.0 would change the fingerprint

    def _delays(self, column: Column, prefix: int | None) -> np.ndarray:
        delays = self._in_samples(column)
        if delays.min() < 0:
            raise column.error(delays.argmin(), "is negative; count delays from the first arrival")
        last, cause = pulse.max_delay(delays), f"is {delays.max():.6g} samples"
        if last != delays.max():
            cause += f", or {last:.6g} with the pulse that delays between samples need"
        try:
            checks.delay_fits(self.n, min(last, 10**15))
        except InputError as error:
            cause += f": {error}; check the unit and n, and count delays from the first arrival"
            raise column.error(delays.argmax(), cause) from None
        if prefix is not None and last > checks.whole("prefix", prefix):
            cause += f", past the prefix of {prefix}; use prefix={last} or more"
            raise column.error(delays.argmax(), cause)
        return delays

    def _dopplers(self, column: Column) -> np.ndarray:
        dopplers = _clipped(column)
        if column.unit in units.HERTZ:
            dopplers = units.snapped(
                -dopplers * units.HERTZ[column.unit] / self._spacing_for(column)
            )
        if abs(dopplers).max() > self.n / 2:
            cause = (
                f"is {abs(dopplers).max():.6g} subcarrier spacings, more than half the "
                f"bandwidth at n = {self.n}; check the unit"
            )
            raise column.error(abs(dopplers).argmax(), cause)
        return dopplers + 0.0


def _powers_db(column: Column) -> np.ndarray:
    powers = column.values
    if column.unit == "db":
        if abs(powers).max() > 1000:
            raise column.error(abs(powers).argmax(), "is past ±1000 dB")
        return powers + 0.0
    if powers.min() < 0:
        cause = "is negative; if the powers are in dB, name the column power_db"
        raise column.error(powers.argmin(), cause)
    return 10 * np.log10(powers)


def _phases_deg(column: Column | None) -> list[float] | None:
    if column is None:
        return None
    return [math.degrees(one) if column.unit == "rad" else one for one in column.values.tolist()]


def _clipped(column: Column) -> np.ndarray:
    """Far past every limit, so that no product overflows."""
    return np.clip(column.values, -1e100, 1e100)
