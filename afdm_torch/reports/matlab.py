"""Results and frames as arrays, for MATLAB, Octave and NumPy."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import torch

from afdm_torch.evaluation.points import shown
from afdm_torch.frames import Frames
from afdm_torch.link import Link
from afdm_torch.operators.multiple_access import remove_pilot
from afdm_torch.reports.charts import Chart
from afdm_torch.reports.mat_file import mat_file
from afdm_torch.support import checks, files
from afdm_torch.support.checks import InputError
from afdm_torch.support.escaping import printable

_LARGEST_MATRICES = 2**31 - 2**10  # bytes in one variable of a version 5 file


def results_mat(rows: Sequence[Mapping], summary: Sequence[Mapping], chart: Chart) -> bytes:
    """The columns of ber.csv as variables, those of the summary, and the figure's lines."""
    fields = "x", "y", "low", "high", "bound"
    curves = [
        {"label": printable(line.label)} | {name: getattr(line, name) for name in fields}
        for line in chart.lines
    ]
    extra: dict = {"curves": curves, "x_label": printable(chart.x_label)}
    extra |= {"summary": _columns(summary)} if summary else {}
    ticks = {"x_ticks": list(map(printable, chart.texts))} if chart.texts else {}
    return mat_file(_columns(rows) | extra | ticks)


@torch.no_grad()
def save_frames(path: str | Path, frames: Frames, link: Link, matrices: bool = True) -> None:
    """Write frames of `link` as .mat or .npz, as a detector is given them: `y = H x + noise`.

    `matrices=False` leaves out H, which is large; `taps` has the same channel in time.
    """
    path = Path(path).expanduser()
    kind = checks.choice("the file's ending", path.suffix.lower(), (".mat", ".npz"))
    checks.instance("frames", frames, Frames)
    checks.instance("link", link, Link)
    if frames.bits.shape[1:] != (link.data_symbols, link.constellation.bits_per_symbol):
        raise InputError("these frames are not of this link; give the link that drew them")
    y, h = frames.y, frames.h
    y, h = (y, h) if link.layout is None else remove_pilot(y, h, link.layout)  # type: ignore[assignment]
    values = {"y": y, "x": frames.x, "bits": frames.bits, "message": frames.message}
    values |= {"noise_var": frames.noise_var, "taps": frames.taps.values, "received": frames.y}
    values["points"] = link.constellation.points
    if checks.flag("matrices", matrices):
        each = h.shape[1] * h.shape[2] * y.element_size()
        if each * len(y) > _LARGEST_MATRICES:
            raise InputError(
                f"H would take {each * len(y) / 2**30:.1f} GB; save at most "
                f"{_LARGEST_MATRICES // each} frames in a file, or pass matrices=False"
            )
        values["H"] = h.dense()
    arrays: dict = {name: value.numpy(force=True) for name, value in values.items()}
    content = io.BytesIO()
    if kind == ".mat":
        from scipy.io import savemat

        savemat(content, arrays, oned_as="column")
    else:
        np.savez(content, **arrays)
    files.write_atomically(path, content.getvalue())


def _columns(rows: Sequence[Mapping]) -> dict[str, object]:
    """Numbers as doubles with NaN for an empty cell, and text as cells."""
    columns: dict[str, object] = {}
    for key in rows[0]:
        cells = [row[key] for row in rows]
        if any(isinstance(cell, str) for cell in cells):
            columns[key] = [printable(shown(cell)) for cell in cells]
        else:
            columns[key] = np.array(cells, float)
    return columns
