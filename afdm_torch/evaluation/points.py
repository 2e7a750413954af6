"""The results of a comparison."""

import math
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from afdm_torch.evaluation.counts import Counts

FIRST_REVISION = "1"
IDEAL_HARDWARE = " for ideal hardware"  # after the name of a bound that is spared the stages
ALL_USERS = "(all users)"
DEPTH, SIR = "depth", "sir_db"

Value = float | str | None  # of a setting. None: the curve has no such setting.


class Curve(NamedTuple):
    scenario: str
    waveform: str
    constellation: str
    estimator: str
    detector: str
    code: str = ""


class Name(NamedTuple):
    """A word of a curve in its parts. `eva (n=64, Rapp)` has a stem and one bracket of changes.

    Stored files hold the text, and only this class reads it.
    """

    stem: str
    brackets: tuple[tuple[str, ...], ...] = ()
    tail: str = ""

    @classmethod
    def of(cls, text: str) -> "Name":
        found = re.fullmatch(rf"(?s)(.*?)(?: \((.+)\))?((?:{IDEAL_HARDWARE})?)", text)
        assert found is not None
        brackets = found[2].split(") (") if found[2] else []
        # A comma before a number lies inside a list.
        changes = tuple(tuple(re.split(r", (?=[^\W\d])", bracket)) for bracket in brackets)
        return cls(found[1], changes, found[3])

    def __str__(self) -> str:
        return (
            self.stem + "".join(f" ({', '.join(own)})" for own in self.brackets if own) + self.tail
        )

    def without(self, setting: str, others: Iterable["Name"]) -> "Name":
        """Less its changes of `setting`, except one that all the others have too."""
        shared = set.intersection(*(set(sum(other.brackets, ())) for other in others))

        def stays(change: str) -> bool:
            key, equals, _ = change.partition("=")  # a class is named without a key
            return change in shared or (key.rpartition(".")[2] if equals else "_target_") != setting

        return self._replace(brackets=tuple(tuple(filter(stays, own)) for own in self.brackets))


@dataclass(frozen=True)
class Cost:
    """A receiver's real parameters, and its real operations on the first `frames` of a point.

    If anything is `uncounted`, the operations are a lower limit.
    """

    parameters: int | None = None
    frames: int = 0
    operations: float = 0.0
    uncounted: tuple[str, ...] = ()

    @property
    def operations_per_frame(self) -> float | None:
        return self.operations / self.frames if self.frames else None

    def __add__(self, other: "Cost") -> "Cost":
        parameters = self.parameters if other.parameters is None else other.parameters
        names = tuple(sorted({*self.uncounted, *other.uncounted}))
        return Cost(
            parameters, self.frames + other.frames, self.operations + other.operations, names
        )


@dataclass
class Point:
    """One curve at one SNR.

    Attributes:
        overhead: the share of symbols spent on pilot and guards.
        bits_per_sample: message bits per transmitted sample, before any loss to errors.
        is_bound: whether the curve is a bound that no receiver can beat, not a receiver.
        by_ebn0: whether the grid was given in Eb/N0, and is to be shown so.
        revision: of the receiver that made the counts; see `revisions.revision_of`.
        swept: settings that change along the curve, by name. Figures take the first as x axis.
        label, colour: the curve's name in figures and tables, and its place among the colours, if
            these were fixed when curves were chosen.
    """

    curve: Curve
    snr_db: float
    ebn0_db: float
    overhead: float
    bits_per_sample: float
    is_bound: bool
    by_ebn0: bool = False
    counts: Counts = field(default_factory=Counts)
    revision: str = FIRST_REVISION
    cost: Cost = Cost()
    swept: dict[str, Value] = field(default_factory=dict)
    label: str | None = None
    colour: int | None = None

    @property
    def level(self) -> float:
        """The SNR or the Eb/N0, whichever the grid was given in."""
        return round(self.ebn0_db if self.by_ebn0 else self.snr_db, 6)

    @property
    def place(self) -> tuple:
        """What sets a point apart from all others."""
        return self.curve, self.snr_db, *self.swept.values()

    @property
    def is_coded(self) -> bool:
        return bool(self.curve.code)

    @property
    def is_sensing(self) -> bool:
        """Whether it is a radar's, whose `counts` are `TargetCounts`."""
        return not isinstance(self.counts, Counts)

    @property
    def has_users(self) -> bool:
        """Whether the link has several users."""
        return bool(self.counts.users) or isinstance(self, UserPoint)

    @property
    def throughput(self) -> float:
        """Message bits in error-free frames, per transmitted sample, summed over the users."""
        return self.bits_per_sample * self.counts.delivered


def by_curve(points: Iterable[Point]) -> dict[Curve, list[Point]]:
    """The simulated points of each curve, by ascending swept setting and then SNR."""
    curves: dict[Curve, list[Point]] = {}
    seen: dict[tuple, int] = {}

    def order(point: Point) -> tuple:
        value = next(iter(point.swept.values()), None)
        turn = seen.setdefault(tuple(point.swept.values()), len(seen))
        return value if isinstance(value, int | float) else math.inf, turn, point.snr_db

    for point in points:
        if point.counts.frames:
            curves.setdefault(point.curve, []).append(point)
    return {curve: sorted(own, key=order) for curve, own in curves.items()}


def by_depth(points: Iterable[Point]) -> list[Point]:
    """A point for each layer or iteration. A receiver without any keeps its one point."""
    found = []
    for point in points:
        found += [
            replace(point, counts=counts, cost=Cost(), swept={DEPTH: depth} | point.swept)
            for depth, counts in enumerate(point.counts.depths, 1)
        ] or [replace(point, swept={DEPTH: None} | point.swept)]
    return found


def swept_words(swept: Mapping[str, Value]) -> list[str]:
    """As in `speed_kmh=300`."""
    return [f"{key}={shown(value)}" for key, value in swept.items() if value is not None]


def plain_value(value: object) -> Value:
    """A setting as a finite number of Python's own, or else as text."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value):
        return value
    return None if value is None else str(value)


def shown(value: Value) -> str:
    return f"{value:g}" if isinstance(value, float) else "" if value is None else str(value)


@dataclass
class UserPoint(Point):
    """One user's part of a point, for reports."""


def by_user(points: Sequence[Point]) -> dict[str, list[Point]]:
    """One curve's points as each of its users sees them; nothing if it has a single user."""
    users: dict[str, list[Point]] = {}
    for point in points:
        for name, counts in point.counts.users.items():
            share = point.bits_per_sample / len(point.counts.users)
            own = replace(UserPoint(**vars(point)), counts=counts, bits_per_sample=share)
            users.setdefault(name, []).append(own)
    return users


def with_users(points: Iterable[Point]) -> list[tuple[str, Point]]:
    """Each point without a name, and after it each of its users' parts."""
    return [
        (user, part)
        for point in points
        for user, (part,) in ({"": [point]} | by_user([point])).items()
    ]


def user_words(point: Point, user: str) -> str:
    part = point.counts.PART
    return f", {part} {user}" if user else f" {ALL_USERS.replace('user', part)}" * point.has_users


def mixes_revisions(points: Iterable[Point]) -> bool:
    return len({point.revision for point in points}) > 1


def caveats(points: Sequence[Point], name: str = "") -> str:
    """What follows the label of a curve with these points, unless its `name` says so."""
    is_unsaid = points[0].is_bound and "bound" not in name
    return " (bound)" * is_unsaid + " (mixed revisions)" * mixes_revisions(points)


def labels_of(curves: Mapping[Curve, Sequence[Point]]) -> tuple[str, dict[Curve, str]]:
    """`curve_labels`, with the labels that were chosen."""
    title, labels = curve_labels(curves)
    return title, {curve: own[0].label or labels[curve] for curve, own in curves.items()}


def varying(curves: Iterable[Curve]) -> list[str]:
    """The fields of a curve that go in its label, and not in the title."""
    columns = zip(Curve._fields, zip(*curves, strict=True), strict=False)
    return [name for name, words in columns if len(set(words)) > 1] or ["detector"]


def curve_labels(curves: Collection[Curve]) -> tuple[str, dict[Curve, str]]:
    """A title of what the curves share, and for each a label of what sets it apart."""
    varies = varying(curves)

    def words(curve: Curve, in_label: bool) -> str:
        named = curve._replace(estimator=curve.estimator and f"CSI: {curve.estimator}")._asdict()
        return ", ".join(word for k, word in named.items() if word and (k in varies) == in_label)

    title = next((words(curve, False) for curve in curves), "")
    return title, {curve: words(curve, True) or "uncoded" for curve in curves}
