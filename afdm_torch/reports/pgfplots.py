"""A chart as tables for pgfplots, and as a picture that a paper can input."""

import math
import re

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_hex

from afdm_torch.reports import styles
from afdm_torch.reports.charts import Chart, Line
from afdm_torch.reports.figures import colour_of, marker_of
from afdm_torch.reports.wording import NO_ERRORS, with_symbols
from afdm_torch.support.escaping import latex_text

_MARKS = "*", "square*", "diamond*", "triangle*", "+", "x", "star", "pentagon*"
_DASHES = "solid", "dashed", "dotted", "dashdotted", "dashdotdotted"
_LETTERS_ACROSS, _LETTERS_PER_MARK = 52, 9  # of a legend in one column of a journal


def pgfplots_files(name: str, chart: Chart, style: styles.Style) -> dict[str, str]:
    """`name.tex`, which holds its own data, and a table for each line."""
    with mpl.rc_context(styles.settings_of(style)):
        found = {f"{name}.tex": _picture(chart)}
    for number, line in enumerate(chart.lines, 1):
        words = re.sub(r"[^A-Za-z0-9]+", "-", line.label).strip("-")[:60]
        found[f"{name}-{number}-{words}".rstrip("-") + ".dat"] = _table(line, chart.texts)
    return found


def _table(line: Line, texts: list[str]) -> str:
    columns = {"x": line.x, "y": line.y, "low": line.low, "high": line.high}
    columns |= {"minus": line.y - line.low, "plus": line.high - line.y, "bound": line.bound}
    columns["few_errors"] = line.in_doubt.astype(int)
    rows = (
        " ".join(f"{value:.7g}" for value in row) for row in zip(*columns.values(), strict=True)
    )
    key = (f"# x = {x}: {latex_text(text)}" for x, text in enumerate(texts))
    return "\n".join([" ".join(columns), *rows, *key, ""])


def _picture(chart: Chart) -> str:
    """The legend stands above the axes, since pgfplots cannot look for a free corner."""
    longest = max(len(line.name) for line in chart.lines)
    columns = max(1, _LETTERS_ACROSS // (longest + _LETTERS_PER_MARK))
    options = [
        r"width=0.98\linewidth, height=0.78\linewidth, font=\footnotesize, grid=both",
        "grid style={black!15}, unbounded coords=jump, legend cell align=left",
        "legend style={at={(1,1.02)}, anchor=south east, draw=none}",
        f"legend columns={columns}, xlabel={{{with_symbols(latex_text(chart.x_label))}}}",
        f"ylabel={{{with_symbols(', '.join(filter(None, [chart.quantity.label, chart.level])))}}}",
    ]
    options += ["xmode=log"] * chart.x_is_log
    rows, plots = {}, []
    if chart.quantity.is_log:
        low, high = _decades(chart)
        # A log axis has no zero, so points without errors get a further decade, in a row each.
        clean = [k for k, line in enumerate(chart.lines) if line.has_no_errors.any()]
        rows = {k: 10 ** (low - row / (len(clean) + 1)) for row, k in enumerate(clean, 1)}
        ticks = ",".join(map(str, range(low, high + 1)))
        options.append(f"ymode=log, ymin=1e{low - bool(rows)}, ymax=1e{high}, ytickten={{{ticks}}}")
        if rows:
            options.append(f"extra y ticks={{3e{low - 1}}}, extra y tick labels={{{NO_ERRORS}}}")
            corner = rf"{{rel axis cs:1,0}} |- {{rel axis cs:0,{1 / (high - low + 1):.4f}}}"
            plots.append(rf"\fill[gray, opacity=0.2] (rel axis cs:0,0) rectangle ({corner});")
    if chart.ticks:
        labels = ",".join(f"{{{latex_text(label)}}}" for label in chart.ticks.values())
        options.append(
            f"xtick={{{','.join(f'{x:g}' for x in chart.ticks)}}}, xticklabels={{{labels}}}"
        )
    for k, line in enumerate(chart.lines):
        plots += _plots(line, chart, rows.get(k))
    head = [r"% Needs \usepackage{pgfplots}.", r"\begin{tikzpicture}", r"\begin{axis}["]
    body = [*(f"  {option}," for option in options), "]", *plots]
    return "\n".join([*head, *body, r"\end{axis}", r"\end{tikzpicture}", ""])


def _decades(chart: Chart) -> tuple[int, int]:
    """Whole ones, or pgfplots puts ticks at powers such as -1.6."""
    bars = [end[np.isfinite(line.y)] for line in chart.lines for end in (line.low, line.high)]
    powers = np.log10(np.concatenate(bars)).tolist() or [-3, 0]
    high = math.ceil(max(powers))
    return min(math.floor(min(powers)), high - 1), high


def _plots(line: Line, chart: Chart, row: float | None) -> list[str]:
    marker = marker_of(line)
    red, green, blue = bytes.fromhex(to_hex(colour_of(line, chart))[1:])
    colour = f"color={{rgb,255:red,{red};green,{green};blue,{blue}}}"
    mark = "none" if marker is None else _MARKS[marker % len(_MARKS)]
    look = f"{colour}, {_DASHES[line.dashes % len(_DASHES)]}, mark={mark}, mark size=1.5pt"
    look += ", mark options={solid}"
    seen, plots = np.isfinite(line.y), []
    # pgfplots drops an empty plot, and would give its name to the next.
    plots.append(rf"\addlegendimage{{{look}}}\addlegendentry{{{latex_text(line.name)}}}")
    if seen.any():
        plots.append(rf"\addplot[{look}, forget plot] {_coordinates(line.x, line.y)}")
    for k in np.flatnonzero(seen & np.isfinite(line.low)):
        kind = "densely dotted" if line.in_doubt[k] else "solid"
        bar = _coordinates(line.x[[k, k]], np.array([line.low[k], line.high[k]]))
        plots.append(rf"\addplot[{colour}, {kind}, forget plot] {bar}")
    if row is not None:
        clean = _coordinates(line.x, np.where(line.has_no_errors, row, math.nan))
        joined = _coordinates(line.x, np.where(line.has_no_errors, row, line.y))
        plots.append(rf"\addplot[{look}, forget plot] {clean}")
        plots.append(rf"\addplot[{look}, mark=none, opacity=0.4, forget plot] {joined}")
    return plots


def _coordinates(x: np.ndarray, y: np.ndarray) -> str:
    return f"coordinates {{{' '.join(f'({a:.7g},{b:.7g})' for a, b in zip(x, y, strict=True))}}};"
