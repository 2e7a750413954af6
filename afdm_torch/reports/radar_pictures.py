"""The range-speed map and the ambiguity function, with a panel for each waveform."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import matplotlib as mpl
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import nn

from afdm_torch.reports import styles
from afdm_torch.reports.figures import plain
from afdm_torch.reports.maps import draw_map
from afdm_torch.reports.naming import paper_word
from afdm_torch.sensing.ambiguity import Map, Sidelobes, range_speed
from afdm_torch.sensing.matching import estimated
from afdm_torch.sensing.radar import Radar


@torch.no_grad()
def range_speed_figure(
    radars: Mapping[str, Radar],
    models: Mapping[str, nn.Module],
    name: str,
    snr_db: float,
    seed: int,
) -> Figure:
    """Of one frame. `models` has each waveform's estimator of this `name`."""
    label_of_found = paper_word("detector", name)
    with _panels(radars) as (figure, panels):
        for axes, (waveform, radar) in zip(panels, radars.items(), strict=True):
            echoes, scene = radar(1, snr_db, seed), radar.scene
            _draw(axes, range_speed(radar, echoes), ("Range (m)", "Speed (m/s)"))
            found = estimated(models[waveform], echoes, radar)
            for targets, label, marker in (
                (echoes.targets, "true", "o"),
                (found, label_of_found, "+"),
            ):
                delays, dopplers = (own[targets.found].cpu() for own in targets[:2])
                places = delays * scene.metres, dopplers * scene.metres_per_second
                axes.plot(
                    *places, f"r{marker}", markersize=10, fillstyle="none", label=plain(label)
                )
            axes.set_title(f"{_named(waveform)}: matched filter at an SNR of {snr_db:g} dB")
        figure.legend(handles=panels[0].lines, loc="outside upper right", ncols=2, frameon=False)
    return figure


def ambiguity_figure(found: Mapping[str, tuple[Map, Sidelobes]]) -> Figure:
    with _panels(found) as (figure, panels):
        for axes, (waveform, (own, levels)) in zip(panels, found.items(), strict=True):
            _draw(axes, own, ("Difference in range (m)", "Difference in speed (m/s)"))
            axes.set_title(
                f"{_named(waveform)}, one frame. Over many, the peak sidelobe is "
                f"{levels.peak_db:.1f} dB;\non whole cells it is {levels.peak_on_cells_db:.1f} dB, "
                f"and their sum {levels.integrated_db:.1f} dB"
            )
    return figure


@contextmanager
def _panels(names: Mapping[str, object]) -> Iterator[tuple[Figure, list[Axes]]]:
    settings: dict = styles.usable(None, " ".join(names)) | {"axes.grid": False}
    figure = styles.StyledFigure(settings)
    with mpl.rc_context(settings):
        figure.set_size_inches(8, 0.4 + 2.8 * len(names))
        yield figure, list(figure.subplots(len(names), squeeze=False)[:, 0])


def _draw(axes: Axes, own: Map, labels: tuple[str, str]) -> None:
    ranges, speeds, powers = (part.cpu().numpy() for part in own)
    draw_map(axes, ranges, speeds, powers, labels)


def _named(waveform: str) -> str:
    return plain(paper_word("waveform", waveform))
