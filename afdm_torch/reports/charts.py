"""The lines of a figure as numbers, for Matplotlib, pgfplots and MATLAB alike."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from afdm_torch.evaluation.counts import ENOUGH_FRAME_ERRORS
from afdm_torch.evaluation.points import (
    DEPTH,
    SIR,
    Point,
    Value,
    by_curve,
    by_user,
    caveats,
    labels_of,
    shown,
    user_words,
    with_users,
)
from afdm_torch.reports import sir_axis
from afdm_torch.reports.choosing import colours_of, dashes_of
from afdm_torch.reports.naming import names_of
from afdm_torch.reports.quantities import BY_NAME, Quantity
from afdm_torch.support import checks
from afdm_torch.support.checks import InputError

MEASURED_AXES = "snr_db", "ebn0_db", "nmse_db"
_BOUND = "Cramér-Rao bound"
_MOST_LEVELS = 4  # more would crowd a figure
_NAMES = {
    "snr_db": "SNR (dB)",
    "ebn0_db": "Eb/N0 (dB)",
    SIR: "SIR (dB)",
    "n": "Symbols per frame, N",
    "backoff_db": "Back-off (dB)",
    "bits": "Converter bits",
    "tx_antennas": "Transmit antennas",
    "rx_antennas": "Receive antennas",
    "nmse_db": BY_NAME["nmse"].label,
    DEPTH: "Layers or iterations",
}
_UNITS = {"db": "dB", "kmh": "km/h", "hz": "Hz", "khz": "kHz", "ghz": "GHz", "ns": "ns", "deg": "°"}


@dataclass
class Line:
    """`y` is NaN where there were no errors, and `bound` is NaN unless it tells something there.

    Attributes:
        label, name: for files that programs read, and for the legend.
        dashes: the number of their kind. They stand for the SNR, if the chart has several.
        user: the number of its user; -1 for the sum over the users.
        is_flat: whether its curve lacks the swept setting, and so has one value for all of them.
    """

    label: str
    name: str
    colour: int
    dashes: int
    user: int | None
    is_bound: bool
    is_flat: bool
    x: np.ndarray
    y: np.ndarray
    low: np.ndarray
    high: np.ndarray
    bound: np.ndarray
    in_doubt: np.ndarray

    @property
    def has_no_errors(self) -> np.ndarray:
        return np.isnan(self.y) & np.isfinite(self.high)


@dataclass
class Chart:
    """`level` is the one SNR of all lines, in words. `ticks` are set where numbers will not do.

    `clean_frames` is the fewest frames of any point without errors, or 0 if there is none.
    """

    quantity: Quantity
    title: str
    level: str
    x_label: str
    lines: list[Line]
    ticks: dict[float, str]
    x_is_log: bool
    x_is_whole: bool
    clean_frames: int

    @property
    def texts(self) -> list[str]:
        """On an axis of text, what x = 0, 1, … stand for."""
        return [] if self.x_is_log else list(self.ticks.values())

    @property
    def words(self) -> str:
        """All that may hold a user's own letters."""
        return " ".join(
            [self.title, self.x_label, *self.texts, *(line.name for line in self.lines)]
        )


def chart_of(
    points: Iterable[Point],
    quantity: Quantity,
    x: str | None = None,
    snr_db: float | Sequence[float] | None = None,
    x_label: str | None = None,
) -> Chart:
    """Against `x`, or else the points' swept setting, or else the SNR.

    Against a setting there is a line for each of `snr_db`.
    """
    curves = by_curve(with_bounds(sir_axis.placed(points, x)))
    # Numbered before any is left out, so that a curve has one colour in all of a run's figures.
    dashes = dashes_of(colours := colours_of(curves))
    shared = [point for own in curves.values() for point in own]
    key = next((key for point in shared for key in point.swept), None)
    levels = levels_of(shared, snr_db) if key else []
    if len(levels) > 1 and any(dashes.values()):
        colours = {curve: number for number, curve in enumerate(curves)}
    axes = MEASURED_AXES[: 1 if any(point.is_sensing for point in shared) else None]
    x = key if x is None else checks.choice("x", x, axes)
    if key and x in ("snr_db", "ebn0_db"):
        raise InputError(f"x: these points are swept over {key}; merge their runs without --x")
    shared = [p for p in shared if quantity.value(p) is not None and (not key or p.level in levels)]
    curves = by_curve(p for p in shared if x != "nmse_db" or p.counts.nmse_db is not None)
    quantity = quantity.for_points(shared, x)

    def value_of(point: Point) -> Value:
        if x == "nmse_db":
            return point.counts.nmse_db
        return point.swept.get(key) if key else quantity.position(point)

    values = list(dict.fromkeys(v for v in map(value_of, shared) if v is not None))
    is_text = any(isinstance(value, str) for value in values)
    places: dict[Value, float] = {
        value: float(k if is_text else value) for k, value in enumerate(values)
    }
    span = sorted(places.values()) or [0.0]
    labels, (title, names) = labels_of(curves)[1], names_of(curves)
    users = list(dict.fromkeys(user for own in curves.values() for user in by_user(own)))
    lines = []
    for curve, whole in curves.items():
        for level, user, own in _parts(whole, quantity, levels):
            more = (f", {levels[level]:g} dB" if len(levels) > 1 else "") + (
                "" if quantity.is_of_whole else user_words(own[0], user)
            )
            is_sum = own[0].has_users and not quantity.is_of_whole
            who = users.index(user) if user else -1 if is_sum else None
            if is_flat := value_of(own[0]) is None:
                own, at = own[:1] * 2, [span[0], span[-1]]
            else:
                own = sorted(own, key=lambda point: places[value_of(point)])
                at = [places[value_of(point)] for point in own]
            kind = dashes[curve] if any(dashes.values()) else int(own[0].is_bound or is_flat)
            label = labels[curve] + more + caveats(own)
            name = names[curve] + more + caveats(own, names[curve])
            look = colours[curve], level if len(levels) > 1 else kind, who
            facts = label, name, *look, own[0].is_bound, is_flat
            lines.append(Line(*facts, np.array(at), *_values(own, quantity)))
    is_log = key is not None and not (is_text or key.endswith("_db")) and _is_geometric(span)
    ticks = {place: shown(value) for value, place in places.items() if is_text or is_log}
    is_whole = bool(key) and all(isinstance(value, int) for value in values)
    words = ""
    if len(levels) == 1 and shared:
        words = f"{'Eb/N0' if shared[0].by_ebn0 else 'SNR'} {levels[0]:g} dB"
    if x_label is None:
        x_label = axis_label(x or ("ebn0_db" if quantity.against_ebn0 else "snr_db"))
    clean = (part.counts.frames for _, part in with_users(shared) if quantity.value(part) == 0)
    fewest = min(clean, default=0)
    return Chart(quantity, title, words, x_label, lines, ticks, is_log, is_whole, fewest)


def levels_of(points: Sequence[Point], asked: float | Sequence[float] | None) -> list[float]:
    """The SNRs that were asked for; else all if they are few, or else the most telling."""
    present = sorted({point.level for point in points})
    if asked is None:
        return present if len(present) <= _MOST_LEVELS else [most_telling_level(points)]
    listed = checks.listed("snr_db", [asked] if isinstance(asked, int | float) else asked)
    levels = list(dict.fromkeys(round(checks.number("snr_db", value), 6) for value in listed))
    if absent := [level for level in levels if level not in present]:
        there = ", ".join(f"{level:g}" for level in present)
        raise InputError(f"snr_db: nothing was simulated at {absent[0]:g} dB; choose from {there}")
    return levels


def most_telling_level(points: Iterable[Point]) -> float:
    """The highest SNR at which the most points have enough errors, or else any."""
    levels: dict[float, list[int]] = {}
    for point in points:
        levels.setdefault(point.level, []).append(point.counts.frame_errors * (not point.is_bound))

    def worth(level: float) -> tuple[int, int, float]:
        errors = levels[level]
        return sum(e >= ENOUGH_FRAME_ERRORS for e in errors), sum(e > 0 for e in errors), level

    return max(levels, key=worth)


def axis_label(key: str) -> str:
    owner, _, name = key.rpartition(".")
    if owner and name == SIR:
        return f"SIR of {owner.rpartition('.')[2]} alone (dB)"
    stem, _, unit = name.rpartition("_")
    words = f"{stem} ({_UNITS[unit]})" if stem and unit in _UNITS else name
    return _NAMES.get(name) or (words[:1].upper() + words[1:]).replace("_", " ")


def with_bounds(points: list[Point]) -> list[Point]:
    """And a curve for each radar's bound, from whichever estimator saw the most frames."""
    bounds: dict[tuple, Point] = {}
    for point in (point for point in points if point.is_sensing):
        curve = point.curve._replace(detector=_BOUND)
        own = replace(point, curve=curve, is_bound=True, label=None, colour=None, revision="")
        bounds[own.place] = max(bounds.get(own.place, own), own, key=lambda p: p.counts.frames)
    return [*points, *bounds.values()]


def _parts(
    points: list[Point], quantity: Quantity, levels: list[float]
) -> Iterator[tuple[int, str, list[Point]]]:
    """A line for each SNR and user, and one for all users only where that is their sum."""
    groups = [[p for p in points if p.level == level] for level in levels] or [points]
    for number, own in enumerate(groups):
        users = {} if quantity.is_of_whole else by_user(own)
        if own and (not users or quantity.is_sum):
            yield number, "", own
        yield from ((number, *part) for part in users.items())


def _values(points: list[Point], quantity: Quantity) -> tuple[np.ndarray, ...]:
    y = np.array([quantity.value(point) for point in points], float)
    low, high, bound = np.full((3, len(y)), math.nan)
    if quantity.interval is not None:
        low, high = np.array([quantity.interval(point) for point in points]).T
    if quantity.is_log:
        (seen,) = y.nonzero()
        for k in np.flatnonzero(y == 0):
            # A bound above a measured neighbour would read as a rise.
            neighbours = y[[*seen[seen < k][-1:], *seen[seen > k][:1]]]
            bound[k] = high[k] if high[k] > 0 and (high[k] < neighbours).all() else math.nan
        y = np.where(y > 0, y, math.nan)
    return y, low, high, bound, np.array(list(map(quantity.is_in_doubt, points)))


def _is_geometric(values: list[float]) -> bool:
    """Such as 64, 128, 256, or decades."""
    if len(values) < 3 or values[0] <= 0:
        return False
    return bool((np.array(values[1:]) / values[:-1] >= 2).all())
