"""Results as figures for a paper."""

import io
import itertools
import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import ConnectionPatch, Rectangle
from matplotlib.ticker import MaxNLocator

from afdm_torch.evaluation.points import Point
from afdm_torch.reports import styles
from afdm_torch.reports.charts import Chart, Line, chart_of
from afdm_torch.reports.choosing import Names, chosen
from afdm_torch.reports.quantities import BER, Quantity, quantities_of
from afdm_torch.reports.wording import NO_ERRORS, with_symbols
from afdm_torch.support import checks, files
from afdm_torch.support.escaping import latex_text, printable

_MARKERS = "osD^PX*<>hp"
_DASHES = "-", "--", ":", "-.", (0, (6, 1, 1, 1, 1, 1))
_MOST_MARKERS = 15
_LONGEST_LINE = 60  # letters in the legend
_ROW, _HIGHEST_STRIP = 0.035, 0.25  # of the strip for points without errors, in heights of the axes


def plain(text: str) -> str:
    """Keep Matplotlib from reading a name as mathematics, or as a hidden legend entry."""
    if mpl.rcParams["text.usetex"]:
        return latex_text(text)
    text = printable(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def curves_figure(
    points: Iterable[Point],
    quantity: Quantity | str | None = None,
    *,
    curves: Names | None = None,
    style: styles.Style = None,
    x: str | None = None,
    snr_db: float | Sequence[float] | None = None,
    x_label: str | None = None,
) -> Figure:
    """One quantity against SNR, or against a swept setting. Draw more on `figure.axes[0]`.

    Args:
        quantity: ber, ser, bler, nmse, throughput or mutual_information. For a radar's points,
            range_rmse, speed_rmse, detection or false_alarms. Default: the first.
        curves: the names of those to draw, or a mapping to new names.
        style: "column", a Matplotlib style or its file, or a list of these.
        x: snr_db, ebn0_db or nmse_db, in place of the axis that the points bring.
        snr_db: against a swept setting, the SNRs that get a line.
    """
    known = quantities_of(points := list(points))
    if not isinstance(quantity, Quantity):
        quantity = known[checks.choice("quantity", quantity or next(iter(known)), known)]
    chart = chart_of(chosen(points, curves), quantity, x, snr_db, x_label)
    return figure_of(chart, style, styles.usable(style, chart.words))


def figure_of(chart: Chart, style: styles.Style, settings: dict) -> Figure:
    """A figure for a journal's column leaves its title and the key to its bars to the caption."""
    figure = styles.StyledFigure(settings)
    has_caption = styles.COLUMN in styles.names_of(style)
    with mpl.rc_context(settings):
        _draw(figure.add_subplot(), chart, has_caption)
        if chart.lines and chart.quantity.interval is not None:
            if not has_caption:
                figure.supxlabel("\n".join(map(plain, _key(chart))), fontsize="x-small")
            _make_room_for_legend(figure, may_grow=not has_caption)
    return figure


def draw_curves(axes: Axes, points: Iterable[Point], quantity: Quantity = BER) -> None:
    with mpl.rc_context(styles.usable(None)):
        _draw(axes, chart_of(points, quantity), False)


def colour_of(line: Line, chart: Chart) -> str:
    """Under the current settings. A chart's only bound has the colour of its text."""
    bounds = {other.colour for other in chart.lines if other.is_bound}
    colours = mpl.rcParams["axes.prop_cycle"].by_key().get("color", styles.COLOURS)
    is_only_bound = line.is_bound and len(bounds) == 1
    return mpl.rcParams["text.color"] if is_only_bound else colours[line.colour % len(colours)]


def marker_of(line: Line) -> int | None:
    """Its number, which goes with the colour unless there are several users."""
    if line.user is not None and line.user >= 0:
        return line.user
    return None if line.is_bound or line.is_flat else line.colour


def _draw(axes: Axes, chart: Chart, has_caption: bool) -> None:
    rc = mpl.rcParams
    for line in chart.lines:
        _draw_line(axes, line, chart)
    if chart.quantity.is_log:
        if chart.lines and not any(np.isfinite(line.y).any() for line in chart.lines):
            axes.update_datalim([(chart.lines[0].x[0], rate) for rate in (1e-3, 1)])
        axes.set_yscale("log")
        _draw_strip(axes, chart)
    if chart.x_is_log:
        axes.set_xscale("log")
    if chart.ticks:
        axes.set_xticks(list(chart.ticks), list(map(plain, chart.ticks.values())))
        axes.set_xticks([], minor=True)
    elif chart.x_is_whole:
        axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.set_xlabel(with_symbols(plain(chart.x_label)))
    axes.set_ylabel(plain(chart.quantity.label))
    if not has_caption:
        axes.set_title(plain(chart.title), wrap=True)
    axes.tick_params(which="minor", grid_linewidth=rc["grid.linewidth"] / 2, grid_alpha=0.35)
    axes.grid(rc["axes.grid"], which="major")
    axes.grid(rc["axes.grid"] and rc["axes.grid.which"] != "major", which="minor")
    if chart.lines:
        axes.legend(ncols=1 + len(chart.lines) // 13, title=with_symbols(chart.level) or None)


def _draw_strip(axes: Axes, chart: Chart) -> None:
    """A log axis has no zero, so points without errors go below it, each line in its own row."""
    if not (lines := [line for line in chart.lines if line.has_no_errors.any()]):
        return
    rc, height = mpl.rcParams, min(_ROW * (len(lines) + 1), _HIGHEST_STRIP)
    below: dict = {"transform": axes.transAxes, "clip_on": False}
    frame: dict = {"edgecolor": rc["axes.edgecolor"], "linewidth": rc["axes.linewidth"]}
    axes.add_artist(Rectangle((0, -height), 1, height, facecolor=("gray", 0.15), **frame, **below))
    axes.text(
        0,
        -height / 2,
        f"{NO_ERRORS} ",
        ha="right",
        va="center",
        size=rc["ytick.labelsize"],
        **below,
    )
    axes.spines.bottom.set_position(("axes", -height))
    along = axes.get_xaxis_transform()
    for number, line in enumerate(lines, 1):
        row, clean = -height * number / (len(lines) + 1), line.has_no_errors
        look = _look(line, chart)
        axes.plot(line.x, np.where(clean, row, np.nan), transform=along, clip_on=False, **look)
        for k in np.flatnonzero(clean[1:] != clean[:-1]):
            seen, none = (k + 1, k) if clean[k] else (k, k + 1)
            ends = (line.x[seen], line.y[seen]), (line.x[none], row), axes.transData, along
            faint = {"color": look["color"], "linestyle": look["linestyle"], "alpha": 0.4}
            axes.add_artist(ConnectionPatch(*ends, clip_on=False, in_layout=False, **faint))


def _key(chart: Chart) -> list[str]:
    bars = "Bars are 95% intervals."
    if any(line.in_doubt.any() for line in chart.lines):
        bars += f" Dotted bars rest on {chart.quantity.doubt}."
    strip = f"The points in the grey strip had no errors in at least {chart.clean_frames:,} frames."
    has_strip = chart.clean_frames and chart.quantity.is_log
    return [bars, strip, "Their heights in the strip mean nothing."] if has_strip else [bars]


def _make_room_for_legend(figure: Figure, may_grow: bool) -> None:
    """Extend the log axis downwards until the legend hides no line, or else put it beside them."""
    axes, place = figure.axes[0], mpl.rcParams["legend.loc"]
    (low, high), legend, layout = axes.get_ylim(), axes.get_legend(), figure.get_layout_engine()
    assert legend is not None and layout is not None
    legend.set_in_layout(False)
    layout.execute(figure)
    places: list = [place, "lower left", "center right"] if place == "best" else [place]
    stretches = np.arange(1, 1.5 if may_grow else 2.3, 0.2) if axes.get_yscale() == "log" else [1]
    # The faint lines to the strip are spared only if that costs no room.
    trials: list = [(1.0, [*axes.lines, *axes.patches]), *((own, axes.lines) for own in stretches)]
    for (stretch, spared), where in itertools.product(trials, places):
        axes.set_ylim(high * (low / high) ** stretch, high, auto=None)
        legend.set_loc(where)
        box = legend.get_window_extent().padded(axes.bbox.height / 50)
        paths = (own.get_transform().transform_path(own.get_path()) for own in spared)
        if not any(path.intersects_bbox(box, filled=False) for path in paths):
            return
    axes.set_ylim(low, high, auto=None)
    legend.set_loc("upper left" if may_grow else place)
    if may_grow:
        legend.set(bbox_to_anchor=(1, 1), in_layout=True)
        figure.set_figwidth(figure.get_figwidth() + box.width / figure.dpi)


def _draw_line(axes: Axes, line: Line, chart: Chart) -> None:
    look = _look(line, chart)
    if chart.quantity.interval is not None:
        thin, seen = 0.7 * mpl.rcParams["lines.linewidth"], np.isfinite(line.y)
        for some, kind in (seen & ~line.in_doubt, "solid"), (line.in_doubt, "dotted"):
            bars = line.x[some], line.low[some], line.high[some]
            axes.vlines(*bars, look["color"], kind, linewidth=thin)  # type: ignore[arg-type]
    if len(line.x) > _MOST_MARKERS and np.isfinite(line.y).all():
        look["markevery"] = -(-len(line.x) // _MOST_MARKERS)
    name = textwrap.wrap(line.name, _LONGEST_LINE, break_on_hyphens=False)
    axes.plot(line.x, line.y, label="\n".join(map(plain, name)), **look)


def _look(line: Line, chart: Chart) -> dict:
    rc, marker = mpl.rcParams, marker_of(line)
    look: dict = {"color": colour_of(line, chart), "marker": "_"}
    look["linestyle"] = _DASHES[line.dashes % len(_DASHES)]
    if line.user == -1:
        wide = {"linewidth": 2 * rc["lines.linewidth"], "markersize": 2 * rc["lines.markersize"]}
        look |= wide | {"marker": "|"}
    elif marker is not None:
        look |= {"marker": _MARKERS[marker % len(_MARKERS)]}
        look |= {"markerfacecolor": "white"} if (line.user or 0) % 2 else {}
    return look


def image_of(figure: Figure, kind: str) -> bytes:
    content = io.BytesIO()
    with mpl.rc_context(styles.TRUE_TYPE):
        figure.savefig(content, format=kind)
    return content.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    files.write_atomically(path, image_of(figure, path.suffix[1:]))
