"""What a figure can show of a point. Figures, tables and TensorBoard all read this one list."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from afdm_torch.evaluation.counts import ENOUGH_FRAME_ERRORS
from afdm_torch.evaluation.points import Point
from afdm_torch.support.errors import InputError


class Quantity(NamedTuple):
    """One with an interval is drawn on a log axis, unless it `is_linear`.

    Attributes:
        applies: whether it is worth showing unasked.
        is_in_doubt: whether its interval may be too narrow. That of failed frames never is.
        is_sum: whether the users' values add up to the link's.
        against_sir: whether its points have the SIR in the SNR's place.
        is_of_whole: whether the users or targets have no values of their own.
        doubt: what the points that are in doubt rest on.
    """

    label: str
    value: Callable[[Point], float | None]
    interval: Callable[[Point], tuple[float, float]] | None = None
    against_ebn0: bool = False
    applies: Callable[[Point], bool] = lambda p: True
    is_in_doubt: Callable[[Point], bool] = lambda p: False
    is_sum: bool = False
    against_sir: bool = False
    is_linear: bool = False
    is_of_whole: bool = False
    doubt: str = f"fewer than {ENOUGH_FRAME_ERRORS} frames in error"

    @property
    def is_log(self) -> bool:
        return self.interval is not None and not self.is_linear

    def for_points(self, points: Iterable[Point], x: str | None = None) -> "Quantity":
        """Against Eb/N0 if `x` says so, or else if all the points were asked for that way."""
        by_ebn0 = self.against_ebn0 or {point.by_ebn0 for point in points} == {True}
        return self._replace(against_ebn0={"ebn0_db": True, "snr_db": False}.get(x or "", by_ebn0))

    @property
    def axis(self) -> str:
        return "SIR" if self.against_sir else "Eb/N0" if self.against_ebn0 else "SNR"

    @property
    def axis_key(self) -> str:
        return f"{self.axis.replace('/', '').lower()}_db"

    def position(self, point: Point) -> float:
        return point.ebn0_db if self.against_ebn0 else point.snr_db

    def unasked(self) -> "Quantity":
        return self._replace(value=lambda p: self.value(p) if self.applies(p) else None)


BER = Quantity(
    "BER",
    lambda p: p.counts.ber,
    lambda p: p.counts.ber_interval,
    is_in_doubt=lambda p: p.counts.has_few_errors,
)
SER = Quantity(
    "SER",
    lambda p: p.counts.ser,
    lambda p: p.counts.of_symbols.ber_interval,
    is_in_doubt=lambda p: p.counts.of_symbols.has_few_errors,
)
BLER = Quantity(
    "BLER",
    lambda p: p.counts.bler,
    lambda p: p.counts.bler_interval,
    against_ebn0=True,
    applies=lambda p: p.is_coded or p.has_users,
)
THROUGHPUT = Quantity(
    "Throughput (bits per sample)",
    lambda p: p.throughput,
    applies=lambda p: bool(p.overhead) or p.has_users,
    is_sum=True,
)
BY_NAME = {
    "ber": BER,
    "ser": SER,
    "bler": BLER,
    "nmse": Quantity("Channel NMSE (dB)", lambda p: p.counts.nmse_db),
    "throughput": THROUGHPUT,
    "mutual_information": Quantity(
        "Mutual information (bits per bit)",
        lambda p: p.counts.mutual_information if p.counts.llrs else None,
    ),
}


def _of_radar(point: Point) -> Any:
    return point.counts


def _rmse(of: str, unit: str) -> Quantity:
    return Quantity(
        f"{of.title()} RMSE ({unit})",
        lambda p: _of_radar(p).bound(of) if p.is_bound else _of_radar(p).rmse(of),
        lambda p: (_of_radar(p).bound(of),) * 2 if p.is_bound else _of_radar(p).rmse_interval(of),
        is_in_doubt=lambda p: not p.is_bound and _of_radar(p).rests_on_few(of),
        doubt="a few large errors",
    )


OF_RADAR = {
    "range_rmse": _rmse("range", "m"),
    "speed_rmse": _rmse("speed", "m/s"),
    "detection": Quantity(
        "Share of targets detected",
        lambda p: None if p.is_bound else _of_radar(p).detection_rate,
        lambda p: _of_radar(p).detection_interval,
        is_linear=True,
    ),
    "false_alarms": Quantity(
        "Share of frames with a false target",
        lambda p: None if p.is_bound else _of_radar(p).false_alarm_rate,
        lambda p: _of_radar(p).false_alarm_interval,
        is_of_whole=True,
    ),
}


def quantities_of(points: Iterable[Point]) -> dict[str, Quantity]:
    """Those that these points have, by name. The first is the main one."""
    kinds = {point.is_sensing for point in points}
    if len(kinds) > 1:
        raise InputError("these are results of both afdm-sense and afdm-compare; report them apart")
    return OF_RADAR if True in kinds else BY_NAME
