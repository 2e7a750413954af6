#!/usr/bin/env python
"""Draw what the chirp rate, the pilot and the constellation trade between data and sensing."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import matplotlib as mpl

import afdm_torch as at
from afdm_torch.evaluation import compare
from afdm_torch.evaluation.target_counts import measure_targets
from afdm_torch.reports import styles
from afdm_torch.reports.tables import aligned
from afdm_torch.sensing import Radar
from afdm_torch.sensing.ambiguity import ambiguity
from afdm_torch.waveforms.daft import DiversityWarning

SNR_DB, DATA_FRAMES, RADAR_FRAMES = 10, 512, 4000
WAVEFORMS = "afdm", "otfs", "ofdm"
ROWS = (
    "Achievable bits per sample",
    "Range RMSE of ML (m)",
    "Integrated sidelobes (dB)",
    "Sidelobes at equal speed (dB)",
)
SWEEPS: dict[str, tuple] = {
    "Chirp rate, 2N·c1": (0, 1, 2, 3, 5, 7, 9),
    "Pilot's share of the energy": (0.05, 0.1, 0.2, 0.4, 0.6, 0.8),
    "Constellation": ("qpsk", "psk8", "qam16", "qam64"),
}
LOWEST_DB = -45  # at which no sidelobes at all are drawn


def measured(waveform: str, c1: float | None = None, **changes: Any) -> list[float]:
    """The channel is estimated where there is a pilot, and else it is known."""
    scenario = at.load_scenario("radar", **changes)
    own = getattr(scenario, waveform)() if c1 is None else at.AFDM(scenario.n, c1, 0.0, 18)
    link = scenario.link(own)
    receiver: Any = at.VAMPDetector(link.constellation, restarts=0, beam=0)
    if link.pilots is not None:
        estimator = at.LMMSEEstimator(link.channel, restarts=0)
        receiver = at.EstimateThenDetect(estimator, receiver, link.constellation)
    (point,) = compare({waveform: link}, {"vamp": receiver}, SNR_DB, 10**6, DATA_FRAMES)
    radar = Radar(scenario, link)
    ml = at.TargetEstimator(radar.scene.max_delay, radar.scene.max_doppler)
    counts = measure_targets(ml, radar(RADAR_FRAMES, SNR_DB, seed=0), radar)
    levels = ambiguity(radar)[1]
    rate = point.counts.mutual_information * link.bits_per_sample
    return [rate, counts.rmse("range"), levels.integrated_db, levels.equal_speed_db]


def results() -> dict[tuple[str, str], list[list[float]]]:
    chirp, pilot, constellation = SWEEPS
    found = {(chirp, "afdm"): [measured("afdm", c1=rate / 512) for rate in SWEEPS[chirp]]}
    for name in WAVEFORMS:
        shares = SWEEPS[pilot]
        found[pilot, name] = [measured(name, pilot="superimposed", pilot_share=k) for k in shares]
        found[constellation, name] = [
            measured(name, constellation=k) for k in SWEEPS[constellation]
        ]
    return found


def draw(found: dict[tuple[str, str], list[list[float]]], path: Path) -> None:
    settings = styles.usable(None)
    figure = styles.StyledFigure(settings)
    with mpl.rc_context(settings):
        figure.set_size_inches(9, 9)
        grid = figure.subplots(len(ROWS), len(SWEEPS), sharex="col", sharey="row")
        for (sweep, name), values in found.items():
            number = WAVEFORMS.index(name)
            look = {"color": styles.COLOURS[number], "linestyle": ("-", "--", ":")[number]}
            column = grid[:, list(SWEEPS).index(sweep)]
            for axes, row in zip(column, zip(*values, strict=True), strict=True):
                shown = [max(value, LOWEST_DB) for value in row]
                axes.plot(SWEEPS[sweep], shown, marker="osD"[number], label=name.upper(), **look)
            column[-1].set_xlabel(sweep)
        for axes, label in zip(grid[:, 0], ROWS, strict=True):
            axes.set_ylabel(label, fontsize=9)
        grid[1, 0].set_ylim(0, 0.4)
        grid[3, 0].set_yticks([LOWEST_DB, -40, -30, -20], ["none", "-40", "-30", "-20"])
        grid[0, 2].legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", type=Path, help="such as docs/figures/sensing_trades.png")
    warnings.simplefilter("ignore", DiversityWarning)  # small chirp rates are chosen on purpose
    path, found = parser.parse_args().figure, results()
    rows = [["", *ROWS]]
    for (sweep, name), values in found.items():
        for setting, own in zip(SWEEPS[sweep], values, strict=True):
            rows.append([f"{name}, {sweep}: {setting}", *(f"{value:.3f}" for value in own)])
    print(aligned(rows))
    draw(found, path)


if __name__ == "__main__":
    main()
