"""A radar's results as tables."""

from collections.abc import Iterable, Sequence

from afdm_torch.evaluation.points import Point, by_curve, swept_words, with_users
from afdm_torch.evaluation.revisions import notes_on_mixing
from afdm_torch.evaluation.target_counts import TargetCounts
from afdm_torch.reports.naming import names_of
from afdm_torch.reports.tables import fitted, with_swept
from afdm_torch.support.escaping import terminal_text

_CSV_VERSION = 1
_UNITS = {"range": "m", "speed": "mps"}


def table_rows(points: Iterable[Point]) -> list[dict[str, object]]:
    """Those of sensing.csv. With several targets, each one's row follows that of all."""
    parts = with_users(point for own in by_curve(points).values() for point in own)
    rows = []
    for target, point in parts:
        counts: TargetCounts = point.counts  # type: ignore[assignment]
        curve = point.curve
        row: dict[str, object] = {"scenario": curve.scenario, "waveform": curve.waveform}
        row |= {"constellation": curve.constellation, "estimator": curve.detector, "target": target}
        row |= {"snr_db": point.snr_db, "frames": counts.frames}
        for of, unit in _UNITS.items():
            values = counts.rmse(of), *counts.rmse_interval(of), counts.bound(of)
            names = "rmse", "rmse_low", "rmse_high", "bound", "detected_rmse"
            cells = zip(names, (*values, counts.rmse_of_detected(of)), strict=True)
            row |= {f"{of}_{name}_{unit}": value for name, value in cells}
        for name, rate, ends in (
            ("detection", counts.detection_rate, counts.detection_interval),
            ("false_alarm", counts.false_alarm_rate, counts.false_alarm_interval),
        ):
            row |= {f"{name}_rate": rate, f"{name}_low": ends[0], f"{name}_high": ends[1]}
        row |= {"outlier_rate": counts.outliers / counts.targets}
        row |= {"few_errors": int(any(map(counts.rests_on_few, _UNITS)))}
        row |= {"seconds": round(counts.seconds, 6), "revision": point.revision}
        rows.append(with_swept(row | {"format_version": _CSV_VERSION}, point))
    return rows


def terminal_table(points: Sequence[Point]) -> str:
    if not (curves := by_curve(points)):
        return "No point was simulated."
    title, names = names_of(curves)
    tables, has_doubt = [terminal_text(f"Radar: {title}.")], False
    for curve, own in curves.items():
        rows = [[names[curve], "range RMSE, m", "bound", "speed RMSE, m/s", "bound"]]
        rows[0] += ["detected", "false alarms"]
        for target, point in with_users(own):
            counts: TargetCounts = point.counts  # type: ignore[assignment]
            if counts.users:
                continue
            row = [
                ", ".join(
                    [*swept_words(point.swept), f"{point.snr_db:g} dB", *[target] * bool(target)]
                )
            ]
            for of in _UNITS:
                has_doubt |= counts.rests_on_few(of)
                row += [
                    f"{counts.rmse(of):.3g}{'*' * counts.rests_on_few(of)}",
                    f"{counts.bound(of):.3g}",
                ]
            rows.append([*row, f"{counts.detection_rate:.1%}", f"{counts.false_alarm_rate:.1%}"])
        tables.append(fitted(rows))
    notes = [f"{note}." for note in notes_on_mixing(list(points))]
    notes.append(
        "An RMSE is over all targets. One that was missed counts with the estimator's guess."
    )
    notes += ["*: a few large errors make up this RMSE; raise max_frames."] * has_doubt
    return "\n".join(["\n\n".join(tables), *map(terminal_text, notes)])
