"""Curves against SNR as TensorBoard events.

TensorBoard's steps are whole numbers and must rise. So each curve is a run of its own, all under
one tag, and the tag says how many dB a step is.
"""

import itertools
import math
import shutil
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from afdm_torch.evaluation.points import (
    Point,
    by_curve,
    by_user,
    caveats,
    swept_words,
    user_words,
)
from afdm_torch.reports import sir_axis
from afdm_torch.reports.charts import with_bounds
from afdm_torch.reports.naming import names_of
from afdm_torch.reports.quantities import Quantity, quantities_of
from afdm_torch.support.escaping import file_name

_SECTIONS = {
    "ber": "BER",
    "bler": "BLER",
    "mutual_information": "Mutual information",
    "nmse": "Channel estimation error",
    "throughput": "Throughput",
    "range_rmse": "Range RMSE (m)",
    "speed_rmse": "Speed RMSE (m per s)",
    "detection": "Detection",
    "false_alarms": "False alarms",
}


def write_events(
    folder: Path,
    points: Sequence[Point],
    figures: Mapping[str, Figure],
    settings: Mapping,
    summary: str,
    x: str | None,
) -> None:
    """Replace the events under `folder`. `settings` is flat and becomes the hyperparameters."""
    shutil.rmtree(folder, ignore_errors=True)
    points = sir_axis.placed(points, x)
    points = (along_sir := sir_axis.in_place_of_snr(points)) or points
    known = quantities_of(points)
    quantities = {
        own: known[name].unasked().for_points(points, x)._replace(against_sir=bool(along_sir))
        for name, own in _SECTIONS.items()
        if name in known
    }
    points = with_bounds(list(points))
    taken = {"report"}
    for name, own in _runs(points):
        while name.casefold() in taken:
            name += "_"
        taken.add(name.casefold())
        with SummaryWriter(folder / name) as writer:
            for section, quantity in quantities.items():
                step_db = _step_db([quantity.position(point) for point in points])
                _write_curve(writer, section, quantity, own, step_db)
    with SummaryWriter(folder / "report") as writer:
        for name, figure in figures.items():
            writer.add_figure(f"{_SECTIONS.get(name, name)}/figure", figure, 0, close=False)
        writer.add_text("Summary", textwrap.indent(summary, "    "), 0)  # as code, so it stays text
        values = {k: v if isinstance(v, int | float) else str(v) for k, v in settings.items()}
        # add_hparams would put them in a further run, named after the clock.
        for summary in hparams(values, {"frames simulated": 0}):
            writer._get_file_writer().add_summary(summary)
        writer.add_scalar("frames simulated", sum(point.counts.frames for point in points), 0)


def _runs(points: Sequence[Point]) -> Iterator[tuple[str, list[Point]]]:
    """Each curve at each swept value, and each of its users, under a name for a folder."""
    curves = by_curve(points)
    for curve, label in names_of(curves)[1].items():
        for words, group in itertools.groupby(curves[curve], lambda p: swept_words(p.swept)):
            own, name = list(group), file_name(", ".join([label[:100], *words]), 140)
            yield name + user_words(own[0], "") + caveats(own, name), own
            for user, part in by_user(own).items():
                yield name + user_words(own[0], file_name(user, 24)) + caveats(own, name), part


def _write_curve(
    writer: SummaryWriter, section: str, quantity: Quantity, points: list[Point], step_db: float
) -> None:
    axis = f"vs {quantity.axis.replace('/', '')} (step = {step_db:g} dB)"
    for point in points:
        value, step = quantity.value(point), round(quantity.position(point) / step_db)
        if value is None:
            continue
        if quantity.interval is None or quantity.is_linear:
            writer.add_scalar(f"{section}/{quantity.label} {axis}", value, step)
        elif value > 0:
            writer.add_scalar(f"{section}/{section} {axis}", value, step)
            writer.add_scalar(f"{section}/log10 {section} {axis}", math.log10(value), step)
        elif (high := quantity.interval(point)[1]) > 0:  # an exact estimate has no such bound
            bound = math.log10(high)
            writer.add_scalar(f"{section}/no errors: log10 upper bound {axis}", bound, step)


def _step_db(positions: list[float]) -> float:
    for step in (1, 0.1, 0.01):
        if all(abs(value / step - round(value / step)) < 1e-6 for value in positions):
            return step
    return 0.001
