"""Results as CSV and as a table for the terminal."""

import csv
import io
import itertools
import math
from collections.abc import Container, Iterable, Mapping, Sequence

from afdm_torch.evaluation.counts import Counts
from afdm_torch.evaluation.intervals import Estimate, ber_ratio
from afdm_torch.evaluation.points import ALL_USERS, Cost, Curve, Point, UserPoint, with_users
from afdm_torch.evaluation.revisions import notes_on_mixing
from afdm_torch.evaluation.storage import CSV_VERSION, SWEPT
from afdm_torch.reports.choosing import Baselines
from afdm_torch.reports.quantities import BER, BLER, THROUGHPUT, Quantity
from afdm_torch.reports.summary import Row, Summary, note_on, summary_of
from afdm_torch.reports.wording import FEW_ERRORS, NO_ERRORS, PLAIN, rate_words
from afdm_torch.support.escaping import TERMINAL_WIDTH, printable, spreadsheet_text, terminal_text

_OTHER_NAMES = SWEPT, "user", "curves", "x_label", "x_ticks", "summary"  # in ber.csv and ber.mat
_WIDEST_CELL, _ROOM_FOR_NAMES = 26, 24  # letters in the terminal


def csv_text(points: Iterable[Point], baseline: str | None = None) -> str:
    return csv_of(table_rows(points, baseline))


def csv_of(rows: Sequence[Mapping[str, object]]) -> str:
    def safe(cell: object) -> object:
        return spreadsheet_text(printable(cell)) if isinstance(cell, str) else cell

    text = io.StringIO()
    if rows:
        cells = ([row[key] for key in rows[0]] for row in rows)
        csv.writer(text).writerows(map(safe, row) for row in (rows[0], *cells))
    return text.getvalue()


def table_rows(points: Iterable[Point], baseline: str | None = None) -> list[dict[str, object]]:
    """Those of ber.csv."""
    baselines = Baselines(points, baseline)
    parts = with_users(point for own in baselines.curves.values() for point in own)
    rows, has_users = [], any(user for user, _ in parts)
    for user, point in parts:
        other = baselines.point_for(point, user)
        row = (
            _point_cells(point)
            | ({"user": user} if has_users else {})
            | {"label": baselines.labels[point.curve]}
            | {"baseline": baselines.labels[other.curve] if other else ""}
            | _estimate_cells("ber_ratio", ber_ratio(point.counts, other.counts) if other else None)
        )
        rows.append(with_swept(row, point))
    empty = dict.fromkeys(key for row in rows for key in row)
    return [empty | row for row in rows]


def summary_rows(summary: Summary) -> list[dict[str, object]]:
    """Those of ber_summary.csv."""
    rows = []
    for row in summary.rows:
        first, point = row.points[0], row.point
        cells: dict[str, object] = (
            {"label": row.label, **first.curve._asdict(), "user": row.user}
            | {"target": summary.quantity.label.lower(), "target_rate": summary.target}
            | {"axis": summary.quantity.axis_key}
            | _estimate_cells("required_db", row.required)
            | {"note": note_on(row, summary), "baseline": row.baseline or ""}
            | _estimate_cells("gain_db", row.gain)
            | {"at_db": _at_db(summary, row), "ber": point and point.counts.ber}
            | {"ser": point and point.counts.ser}
            | _estimate_cells("ber_ratio", row.ratio)
            | _cost_cells(point)
            | {"parameters": row.parameters, "seconds_per_frame": row.seconds_per_frame}
            | {"few_errors": int(row.in_doubt or row.gain_in_doubt or row.ratio_in_doubt)}
            | {"bound": int(first.is_bound)}
        )
        rows.append(with_swept(cells, first))
    return rows


def _at_db(summary: Summary, row: Row) -> float:
    """The summary's level, on its axis. The grid may have been given on the other."""
    first = row.points[0]
    return round(summary.level + round(summary.quantity.position(first), 6) - first.level, 6)


def column_for(key: str, in_full: str = "", results: Container[str] | None = None) -> str:
    """A swept setting never takes the place of a result that has its name, as `bits` would.

    `results` are the columns beside it, by default those of both tables.
    """
    if results is None:
        sample = [Point(Curve(*"     "), 0, 0, 0, 1, False, counts=Counts(frames=1, bits=1))]
        results = table_rows(sample)[0] | summary_rows(summary_of(sample))[0]
    if key == "constellation" or key not in results and key not in _OTHER_NAMES:
        return key
    return f"setting.{key}" if in_full in ("", key) else in_full


def _estimate_cells(name: str, found: Estimate | None) -> dict[str, object]:
    """An end that is open stays empty."""
    values = [v if v is not None and math.isfinite(v) else None for v in found or [None] * 3]
    return dict(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))


def _cost_cells(point: Point | None) -> dict[str, object]:
    cost = Cost() if point is None or isinstance(point, UserPoint) else point.cost
    return {
        "parameters": cost.parameters,
        "operations": cost.operations_per_frame,
        "operation_frames": cost.frames or None,
        "uncounted": "; ".join(cost.uncounted),
    }


def with_swept(row: dict[str, object], point: Point) -> dict[str, object]:
    cells = {column_for(key, results=row): value for key, value in point.swept.items()}
    return row | {SWEPT: ",".join(cells), **cells} if cells else row


def terminal_table(points: Iterable[Point], x: str | None = None) -> str:
    """The error rates, with a row for each curve and a column for each SNR."""
    if not (points := [point for point in points if point.counts.frames]):
        return "No point was simulated."
    summary = summary_of(points, x=x)
    parts = [point for row in summary.rows for point in row.points]
    places = {p: f"{round(p, 3):g} dB" for p in sorted(map(summary.quantity.position, parts))}
    headings, tables = list(dict.fromkeys(places.values())), []
    quantities = [BER, BLER] if any(point.is_coded for point in points) else [BER]
    carry_unequally = len({point.bits_per_sample for point in points}) > 1
    if any(map(THROUGHPUT.applies, points)) and (carry_unequally or BLER in quantities):
        quantities.append(THROUGHPUT._replace(label="Bits per sample"))
    for quantity in quantities:
        rows = [[f"{quantity.label} at {summary.quantity.axis}", *headings]]
        for row in summary.rows:
            own = {places[summary.quantity.position(p)]: p for p in row.points}
            rows.append([row.full_name, *(_cell(own.get(k), quantity) for k in headings)])
        tables.append(fitted(rows))
    notes = [f"{note}." for note in notes_on_mixing(points)]
    if quantities[-1].interval is None:
        notes.append("Bits per sample: the throughput, after lost frames, pilots, code and prefix.")
    if any(point.has_users for point in points):
        notes.append(f"{ALL_USERS}: the mean BER. A frame is in error if any user's part of it is.")
    if cut := dict.fromkeys(p.curve.detector for p in points if p.counts.truncated_frames):
        notes.append(
            f"{', '.join(cut)} stopped searching on some frames: see truncated_frames in ber.csv."
        )
    if clean := [point.counts for point in parts if not point.counts.bit_errors]:
        least = min(clean, key=lambda counts: counts.frames)
        notes.append(
            f"{NO_ERRORS}: none in at least {least.frames:,} frames, so the share of wrong frames "
            f"is below {least.ber_interval[1]:.1e} (95% bound)."
        )
    notes += [FEW_ERRORS] * any(point.counts.has_few_errors for point in parts)
    head = terminal_text(f"Link: {summary.title}.")
    return "\n".join(["\n\n".join([head, *tables]), *map(terminal_text, notes)])


def _cell(point: Point | None, quantity: Quantity) -> str:
    if point is None:
        return ""
    return (
        rate_words(point, quantity, PLAIN) if quantity.interval else f"{quantity.value(point):.2f}"
    )


def fitted(rows: Sequence[Sequence[str]]) -> str:
    """`aligned` within the terminal's width. Long cells wrap, and further columns follow below."""
    own, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    widths = [min(width, _WIDEST_CELL) + 2 for width in widths]
    first = min(own, max(TERMINAL_WIDTH - sum(widths), _ROOM_FOR_NAMES))
    blocks: list[list[int]] = [[]]
    for k, width in enumerate(widths):
        if first + sum(widths[j] for j in blocks[-1]) + width > TERMINAL_WIDTH:
            blocks.append([])
        blocks[-1].append(k)

    def lines(row: Sequence[str], block: list[int]) -> Iterable[tuple[str, ...]]:
        cells = [
            terminal_text(row[0], first),
            *(terminal_text(row[k + 1], _WIDEST_CELL) for k in block),
        ]
        return itertools.zip_longest(*(cell.split("\n") for cell in cells), fillvalue="")

    return "\n\n".join(aligned([own for row in rows for own in lines(row, b)]) for b in blocks)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Columns of text: the first to the left, the rest to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            [printable(row[0]).ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]
        ).rstrip()
        for row in rows
    )


def _point_cells(point: Point) -> dict[str, object]:
    counts = point.counts
    ber_low, ber_high = counts.ber_interval
    bler_low, bler_high = counts.bler_interval
    ser = counts.of_symbols if counts.symbols else None
    names = point.curve._asdict()
    values = {
        "snr_db": point.snr_db,
        "frames": counts.frames,
        "bits": counts.bits,
        "bit_errors": counts.bit_errors,
        "frame_errors": counts.frame_errors,
        "ber": counts.ber,
        "ber_low": ber_low,
        "ber_high": ber_high,
        "seconds": round(counts.seconds, 6) if counts.seconds else None,
        "std_error": counts.std_error,
        "ebn0_db": round(point.ebn0_db, 6),
        "bler": counts.bler,
        "bler_low": bler_low,
        "bler_high": bler_high,
        "mutual_information": counts.mutual_information if counts.llrs else None,
        "nmse_db": counts.nmse_db,
        "overhead": point.overhead,
        "throughput": point.throughput,
        "truncated_frames": counts.truncated_frames,
        "code": names.pop("code"),
        "bound": int(point.is_bound),
        "format_version": CSV_VERSION,
        "revision": point.revision,
        "few_errors": int(counts.has_few_errors),
        "symbols": ser and ser.bits,
        "symbol_errors": ser and ser.bit_errors,
        **_estimate_cells("ser", Estimate(ser.ber, *ser.ber_interval) if ser else None),
        "ser_std_error": ser and ser.std_error,
    }
    return {**names, **values, **_cost_cells(point)}
