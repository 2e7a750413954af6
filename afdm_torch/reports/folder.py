"""All the reports of a comparison."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from afdm_torch.evaluation.points import SIR, Point, Value, by_depth
from afdm_torch.evaluation.storage import (
    COUNTS_FILE,
    POINTS_FILE,
    SENSING_FILE,
    TABLE_FILE,
    Results,
    read_results,
)
from afdm_torch.reports import sensing, styles, typesetting
from afdm_torch.reports.charts import Chart, chart_of
from afdm_torch.reports.choosing import Names, chosen
from afdm_torch.reports.figures import figure_of, image_of
from afdm_torch.reports.matlab import results_mat
from afdm_torch.reports.pgfplots import pgfplots_files
from afdm_torch.reports.quantities import BER, BY_NAME, OF_RADAR, Quantity, quantities_of
from afdm_torch.reports.summary import Summary, summary_of
from afdm_torch.reports.tables import csv_of, csv_text, summary_rows, table_rows, terminal_table
from afdm_torch.reports.tensorboard import write_events
from afdm_torch.support import checks, files
from afdm_torch.support.checks import InputError

FIGURES = {name: BY_NAME[name].unasked() for name in ("ber", "bler", "nmse", "throughput")}
_DEPTHS, _SUMMARY, _PGFPLOTS = "ber_depth", "ber_summary", "ber_pgfplots"
_IMAGES = "png", "pdf"
_OF_ERROR_RATES = "y", "baseline", "target_ber", "target_bler", "at", "columns"
REPORT_FILES = [
    *(f"{name}.{kind}" for name in (*FIGURES, _DEPTHS) for kind in _IMAGES),
    *(f"{_SUMMARY}.{kind}" for kind in ("csv", "md", "tex")),
    *(TABLE_FILE, "ber.mat", f"{_DEPTHS}.csv", _PGFPLOTS, "tensorboard"),
]
RADAR_FIGURES, _RADAR_MAT = OF_RADAR, "sensing.mat"
RADAR_FILES = "range_speed.png", "ambiguity.png", "sidelobes.csv"  # of a run, and not of a merge
RADAR_REPORTS = [
    *(f"{name}.{kind}" for name in OF_RADAR for kind in _IMAGES),
    *(SENSING_FILE, _RADAR_MAT, *RADAR_FILES),
]
# Files by name, the points and the quantity of each figure, and the terminal's text.
_Views = tuple[dict[str, str | bytes], dict[str, tuple[Sequence[Point], Quantity]], str]


@dataclass(frozen=True)
class View:
    """How points are reported. None of it needs another simulation.

    Attributes:
        curves, style, x, snr_db, x_label: as in `curves_figure`.
        y: quantities that get a figure besides those that apply anyway.
        baseline, target_ber, target_bler, at: of the summary, whose SNR is the first of `snr_db`.
        columns: of the summary in Markdown and LaTeX.
    """

    curves: Names | None = None
    style: styles.Style = None
    x: str | None = None
    snr_db: float | Sequence[float] | None = None
    x_label: str | None = None
    y: str | Sequence[str] | None = None
    baseline: str | None = None
    target_ber: float | None = None
    target_bler: float | None = None
    at: Value = None
    columns: str | Sequence[str] | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "View":
        for name in options:
            checks.choice("each option", name, [field.name for field in fields(cls)])
        return cls(**options)

    def applied(self, points: Sequence[Point]) -> list[Point]:
        """The chosen points. A mistake in the view shows here, before anything is written."""
        points = chosen(points, self.curves)
        styles.settings_of(self.style)
        if quantities_of(points) is OF_RADAR:
            for name in (name for name in _OF_ERROR_RATES if getattr(self, name) is not None):
                raise InputError(f"{name} is for error rates, and these are a radar's points")
            self.chart(points, OF_RADAR["range_rmse"])
            return points
        columns, summary = typesetting.checked_columns(self.columns), self.summary(points)
        if self.columns is not None and (empty := typesetting.empty_columns(summary, columns)):
            way_out = "; compare with operation_frames=64" * ("operations" in empty)
            warnings.warn(f"columns: no point has {' or '.join(empty)}{way_out}", stacklevel=3)
        for name, quantity in {"ber": BER, **self.asked()}.items():
            if not self.chart(points, quantity).lines:
                against = f" against {self.x}" * bool(self.x)
                raise InputError(f"these points have no {name} to draw{against}")
        return points

    def asked(self) -> dict[str, Quantity]:
        names = [self.y] if isinstance(self.y, str) else list(self.y or [])
        names += ["bler"] * (self.target_bler is not None)
        return {name: BY_NAME[checks.choice("y", name, BY_NAME)] for name in names}

    def summary(self, points: Sequence[Point]) -> Summary:
        targets = self.target_ber, self.target_bler
        return summary_of(points, self.baseline, *targets, self.snr_db, self.at, self.x)

    def chart(self, points: Sequence[Point], quantity: Quantity) -> Chart:
        return chart_of(points, quantity, self.x, self.snr_db, self.x_label)


def write_reports(
    folder: str | Path, points: Sequence[Point], settings: Mapping | None = None, **view: Any
) -> None:
    """Write the tables, the figures, TensorBoard events, and the points for `load_points`.

    `afdm-merge` pools the points of such folders only if `settings` has their `seed`. The other
    keywords are those of `View`, such as `curves`, `baseline` and `style`.
    """
    folder, points = Path(folder).expanduser(), [point for point in points if point.counts.frames]
    if not points:
        return
    shown = (options := View.of(view)).applied(points)
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / COUNTS_FILE).exists():
        stored = Results(points, dict(settings or {}), script=folder.resolve().name)
        stored.save(folder / POINTS_FILE)
    elif read_results(folder / COUNTS_FILE).points != points:
        warnings.warn(
            f"{folder} is a run's own folder, so load_points and afdm-merge will read the run's "
            "points and not these; report them in another folder",
            stacklevel=2,
        )
    write_views(folder, shown, settings or {}, options)


def write_views(folder: Path, points: Sequence[Point], settings: Mapping, view: View) -> None:
    """The table first, so that a fault in another report cannot cost it."""
    if not (points := [p for p in points if p.counts.frames]):
        return
    is_radar = points[0].is_sensing
    table = folder / (SENSING_FILE if is_radar else TABLE_FILE)
    rows = sensing.table_rows(points) if is_radar else table_rows(points, view.baseline)
    replaces = table.exists()
    files.write_atomically(table, csv_of(rows))
    contents, wanted, text = (_of_radar if is_radar else _of_link)(points, rows, view)
    charts = {name: view.chart(own, quantity) for name, (own, quantity) in wanted.items()}
    charts = {name: chart for name, chart in charts.items() if chart.lines}
    look = styles.usable(view.style, " ".join(chart.words for chart in charts.values()))
    figures = {}
    for name, chart in charts.items():
        tables = pgfplots_files(name, chart, view.style)
        contents |= {f"{_PGFPLOTS}/{file}": text for file, text in tables.items()}
        try:
            figure = figure_of(chart, view.style, look)
            contents |= {f"{name}.{kind}": image_of(figure, kind) for kind in _IMAGES}
        except Exception as error:  # a style can fail in any way, and must not cost the rest
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            warnings.warn(
                f"{name}.png could not be drawn ({cause}). Check your Matplotlib settings, and "
                "draw it again with afdm-merge",
                stacklevel=1,
            )
        else:
            figures[name] = figure
    for path in _earlier_views(folder) if replaces else ():
        if path.relative_to(folder).as_posix() not in contents:
            path.unlink(missing_ok=True)  # it would pass for one of these points
    for name, content in contents.items():
        (folder / name).parent.mkdir(exist_ok=True)
        files.write_atomically(folder / name, content)
    write_events(folder / "tensorboard" / "curves", points, figures, settings, text, view.x)


def _of_link(points: Sequence[Point], rows: list[dict], view: View) -> _Views:
    summary, columns = view.summary(points), typesetting.checked_columns(view.columns)
    summarised = summary_rows(summary)
    contents: dict[str, str | bytes] = {
        f"{_SUMMARY}.csv": csv_of(summarised),
        f"{_SUMMARY}.md": typesetting.markdown_summary(summary, columns),
        f"{_SUMMARY}.tex": typesetting.latex_summary(summary, columns),
        "ber.mat": results_mat(rows, summarised, view.chart(points, BER)),
    }
    wanted = {name: (points, quantity) for name, quantity in (FIGURES | view.asked()).items()}
    if any(point.counts.depths for point in points) and all(
        p.swept.keys() <= {SIR} for p in points
    ):
        contents[f"{_DEPTHS}.csv"] = csv_text(by_depth(points), view.baseline)
        wanted |= {_DEPTHS: (by_depth(points), BER)} if view.x is None else {}
    text = f"{terminal_table(points, view.x)}\n\n{typesetting.terminal_summary(summary, columns)}"
    return contents, wanted, text


def _of_radar(points: Sequence[Point], rows: list[dict], view: View) -> _Views:
    mat = results_mat(rows, [], view.chart(points, OF_RADAR["range_rmse"]))
    wanted = {name: (points, quantity) for name, quantity in RADAR_FIGURES.items()}
    return {_RADAR_MAT: mat}, wanted, sensing.terminal_table(points)


def asked_figures(folder: Path) -> list[Path]:
    """Those that a report drew on request. One without tables is the user's own."""
    names = [
        n for n in BY_NAME.keys() - FIGURES.keys() if (folder / _PGFPLOTS / f"{n}.tex").exists()
    ]
    paths = (folder / f"{name}.{kind}" for name in names for kind in _IMAGES)
    return [path for path in paths if path.exists() and path.name not in REPORT_FILES]


def _earlier_views(folder: Path) -> list[Path]:
    found, tables = [folder / f"{_DEPTHS}.csv", *asked_figures(folder)], folder / _PGFPLOTS
    found += [folder / f"{name}.{kind}" for name in (*FIGURES, _DEPTHS) for kind in _IMAGES]
    for name in (*BY_NAME, *OF_RADAR, _DEPTHS):
        found += [tables / f"{name}.tex", *tables.glob(f"{name}-[0-9]*.dat")]
    return found
