"""The files that store the points of a comparison."""

import csv
import json
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, astuple, dataclass, field, replace
from pathlib import Path
from typing import Any

from afdm_torch.evaluation.counts import Counts
from afdm_torch.evaluation.frame_log import FrameLog
from afdm_torch.evaluation.points import FIRST_REVISION, Cost, Curve, Point, Value, plain_value
from afdm_torch.evaluation.revisions import notes_on_mixing
from afdm_torch.evaluation.target_counts import Errors, TargetCounts
from afdm_torch.support import files
from afdm_torch.support.checks import InputError
from afdm_torch.support.escaping import spreadsheet_text

COUNTS_FILE = "counts.json"  # of a run, which can resume from it
POINTS_FILE = "points.json"  # the same format, of a script's report or of a merge
TABLE_FILE, SENSING_FILE = TABLE_FILES = "ber.csv", "sensing.csv"
FORMAT = "afdm-torch counts"
FORMAT_VERSION = 2
CSV_VERSION = 2
SWEPT = "swept"  # the table's column that names the columns of the swept settings
_MAX_BYTES = 2**30
_DAMAGE = ValueError, LookupError, TypeError, AttributeError, RuntimeError, OverflowError, csv.Error
_LEFT_OUT_IF_EMPTY = "users", "logs", "depths", "swept", "label", "uncounted"


@dataclass
class Results:
    """What a folder stores.

    Attributes:
        settings: for a run, all that the counts depend on, so that a resume can check it.
        superseded: points that another revision started afresh. No report uses them.
        sources: of a merge, what it pooled, so that another merge counts no frame twice.
        script: the folder's name, if a script reported the points and so chose the settings.
    """

    points: list[Point]
    settings: dict
    superseded: list[Point] = field(default_factory=list)
    sources: list["Results"] = field(default_factory=list)
    script: str | None = None

    def save(self, path: Path) -> None:
        content = {"format": FORMAT, "version": FORMAT_VERSION} | _content(self)
        files.write_atomically(path, json.dumps(content, indent=1, default=_plain))


def load_points(folder: str | Path) -> list[Point]:
    """The simulated points in the folder of a run, of a merge or of `write_reports`."""
    points = load_results(Path(folder).expanduser()).points
    for note in notes_on_mixing(points):
        warnings.warn(f"{folder}: {note}", stacklevel=2)
    return points


def load_results(folder: Path) -> Results:
    for name in (COUNTS_FILE, POINTS_FILE):
        if (folder / name).exists():
            return read_results(folder / name)
    if not (folder / TABLE_FILE).exists():
        raise InputError(f"{folder}: holds no {COUNTS_FILE}, {POINTS_FILE} or {TABLE_FILE}")
    # The first release's merges and `write_reports` left only the table.
    with _reading(path := folder / TABLE_FILE) as text:
        rows = list(csv.DictReader(text.splitlines()))
        files.check_format(path, FORMAT, rows[0]["format_version"], FORMAT, CSV_VERSION)
        return Results(_table_points(rows), {}, script=folder.resolve().name)


def read_results(path: Path) -> Results:
    with _reading(path) as text:
        content = json.loads(text)
        files.check_format(path, content["format"], content["version"], FORMAT, FORMAT_VERSION)
        return _results(content)


@contextmanager
def _reading(path: Path) -> Iterator[str]:
    try:
        yield files.read_text(path, _MAX_BYTES)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{path}: damaged, or not a file of {FORMAT} ({error})") from None


def _content(results: Results) -> dict:
    def fields(pairs: list[tuple[str, object]]) -> dict:
        return {name: value for name, value in pairs if name not in _LEFT_OUT_IF_EMPTY or value}

    def rows(points: list[Point]) -> list[dict]:
        points = [replace(p, swept={k: plain_value(v) for k, v in p.swept.items()}) for p in points]
        return [asdict(p, dict_factory=fields) | {"curve": p.curve._asdict()} for p in points]

    return {
        "settings": results.settings,
        "points": rows(results.points),
        "superseded": rows(results.superseded),
        "sources": list(map(_content, results.sources)),
        "script": results.script,
    }


def _plain(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def _results(content: dict) -> Results:
    """Version 1 had only settings and points, and those were all of the first revision."""
    return Results(
        [point for point in map(_point, content["points"]) if point.counts.frames],
        dict(content["settings"]),
        list(map(_point, content.get("superseded", []))),
        list(map(_results, content.get("sources", []))),
        content.get("script"),
    )


def _point(row: dict) -> Point:
    curve = Curve(**{name: str(word) for name, word in row["curve"].items()})
    point = replace(Point(**row), curve=curve, counts=_counts(row["counts"]))
    cost = Cost(**row.get("cost", {}))
    _check_numbers(point.snr_db, point.ebn0_db, point.overhead, point.colour or 0)
    _check_numbers(cost.parameters or 0, cost.frames, cost.operations)
    _check_numbers(*(v for v in point.swept.values() if not isinstance(v, str | None)))
    return replace(point, cost=replace(cost, uncounted=tuple(map(str, cost.uncounted))))


def _target_counts(stored: dict) -> Any:
    errors: dict = {name: Errors(**stored[name]) for name in ("range", "speed")}
    users = {name: _target_counts(own) for name, own in stored.get("users", {}).items()}
    sums = {name: value for name, value in stored.items() if name not in (*errors, "users")}
    # Only a bound can be infinite.
    _check_numbers(*sums.values(), *(k for own in errors.values() for k in astuple(own)[:-1]))
    return TargetCounts(**sums, **errors, users=users)


def _counts(stored: dict) -> Counts:
    if "targets" in stored:
        return _target_counts(stored)
    sums = {name: value for name, value in stored.items() if name not in _LEFT_OUT_IF_EMPTY}
    _check_numbers(*sums.values())
    users = {name: _counts(own) for name, own in stored.get("users", {}).items()}
    logs = {seed: FrameLog(**log) for seed, log in stored.get("logs", {}).items()}
    for log in logs.values():
        _check_numbers(log.first, log.stop)
    if sum(log.unpacked()[1].sum() for log in logs.values()) > sums["bit_errors"]:
        raise ValueError("a log of frames has more errors than its point")
    depths = tuple(map(_counts, stored.get("depths", [])))
    return _joined(Counts(**sums, logs=logs, depths=depths), users)


def _check_numbers(*values: object) -> None:
    for value in values:
        if isinstance(value, bool) or not math.isfinite(value):  # type: ignore[arg-type]
            raise ValueError(f"each count must be a finite number (got {value!r})")


def _joined(whole: Counts, users: dict[str, Counts]) -> Counts:
    parts = sum(users.values(), Counts())
    expected = whole.frames * len(users), whole.bits, whole.bit_errors
    if users and (parts.frames, parts.bits, parts.bit_errors) != expected:
        raise ValueError("the users' counts do not add up to their point's")
    return replace(whole, users=users)


def _table_points(rows: list[dict[str, str]]) -> list[Point]:
    """The rows of a point's users follow its own."""
    groups: list[tuple[dict[str, str], dict[str, Counts]]] = []
    for row in rows:
        if row.get("user"):
            groups[-1][1][_name(row["user"])] = _table_counts(row)
        else:
            groups.append((row, {}))
    return [_table_point(row, _joined(_table_counts(row), users)) for row, users in groups]


def _name(cell: str) -> str:
    return cell[1:] if spreadsheet_text(cell[1:]) == cell else cell


def _table_counts(row: dict[str, str]) -> Counts:
    """Sums that give the row's values back."""
    names = ("frames", "bits", "bit_errors", "frame_errors", "truncated_frames")
    frames, bits, errors, in_error, truncated = (int(row[name]) for name in names)
    if not 0 < frames <= bits:
        raise ValueError("a row has no frames")
    symbols, wrong = (int(row.get(name) or 0) for name in ("symbols", "symbol_errors"))

    def squares(total: int, trials: int, column: str) -> int:
        spread = (float(row.get(column) or 0) * trials) ** 2 * max(frames - 1, 1) / frames
        return round(spread + total**2 / frames)

    return Counts(
        *(frames, bits, errors, in_error, squares(errors, bits, "std_error"), truncated),
        llrs=bits * bool(row["mutual_information"]),
        cross_entropy=(1 - float(row["mutual_information"] or 1)) * bits * math.log(2),
        tap_error=frames * 10 ** (float(row["nmse_db"]) / 10) if row["nmse_db"] else 0.0,
        tap_power=frames * bool(row["nmse_db"]),
        seconds=float(row["seconds"] or 0),
        symbols=symbols,
        symbol_errors=wrong,
        squared_symbol_errors=squares(wrong, symbols, "ser_std_error"),
    )


def _table_point(row: dict[str, str], counts: Counts) -> Point:
    keys = [key for key in _name(row.get(SWEPT, "")).split(",") if key]
    counted, each = int(row.get("operation_frames") or 0), float(row.get("operations") or 0)
    parameters = int(row["parameters"]) if row.get("parameters") else None
    uncounted = tuple(name for name in row.get("uncounted", "").split("; ") if name)
    return Point(
        Curve(*("" if name in keys else _name(row[name]) for name in Curve._fields)),
        snr_db=float(row["snr_db"]),
        ebn0_db=float(row["ebn0_db"]),
        overhead=float(row["overhead"]),
        bits_per_sample=float(row["throughput"]) / (counts.delivered or 1),
        is_bound=row["bound"] == "1",
        counts=counts,
        revision=row.get("revision", FIRST_REVISION),
        cost=Cost(parameters, counted, each * counted, uncounted),
        swept={key: _value(row[spreadsheet_text(key)]) for key in keys},
    )


def _value(cell: str) -> Value:
    for kind in (int, float):
        with suppress(ValueError):
            return kind(cell)
    return _name(cell) or None
