"""The section of afdm-analyze's report on the transmitted signal."""

import math
from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from afdm_torch.analysis.signal import SignalQuality, signal_quality
from afdm_torch.link import Link
from afdm_torch.reports.figures import plain
from afdm_torch.reports.styles import COLOURS
from afdm_torch.runs.findings import Report

_CHANCES = 0.1, 0.01, 0.001
_FEWEST_FRAMES_ABOVE = 10  # a quantile that rests on fewer is left out
_MOST_SAMPLES = 2**23  # by default, which takes about a second
_STYLES = "-", "--", "-.", ":"
_PAPR = "PAPR 1% is the peak-to-average power ratio that 1% of the frames exceed."
_EVM = "EVM is the RMS error of the sent symbols, relative to their size."
_ACLR = [
    "ACLR is the power in the band over that in the next band, for frames sent back to back with",
    'no window. "Amplifier alone" is the ACLR without the leakage of the steps between frames.',
]
_ACLR_WITH_PULSE = [
    "ACLR is the power in the band, which is 1 + rolloff wide, over that in the next band, for the",
    'stream behind the pulse. "Amplifier alone" is the ACLR without the leakage of its cut tails.',
]


def add_signal(report: Report, links: Mapping[str, Link], frames: int | None, seed: int) -> None:
    first = next(iter(links.values()))
    n, tx = first.waveform.n, first.channel.antennas[1]
    frames = min(20_000, _MOST_SAMPLES // (n * tx)) if frames is None else frames
    if not frames:
        return
    found = {name: signal_quality(link, frames, seed) for name, link in links.items()}
    chances = [chance for chance in _CHANCES if chance * frames * tx >= _FEWEST_FRAMES_ABOVE]
    levels = [f"PAPR {chance * 100:g}% (dB)" for chance in chances]
    rows = [["waveform", *levels, "ACLR (dB)", "amplifier alone", "EVM"]]
    for name, own in found.items():
        peaks = {f"{chance:g}": own.papr_exceeded(chance) for chance in chances}
        ratios = map(_leakage_cell, (own.aclr_db, own.amplifier_aclr_db))
        rows.append([name, *(f"{peak:.2f}" for peak in peaks.values()), *ratios, f"{own.evm:.2%}"])
        report.values.setdefault("signal", {})[name] = {
            "frames": frames,
            "papr_db": peaks,
            "papr_ccdf": dict(
                zip(("papr_db", "probability"), map(np.ndarray.tolist, _ccdf(own)), strict=True)
            ),
            "spectrum": {"frequency": own.frequencies.tolist(), "db": own.spectrum_db.tolist()},
            "aclr_db": _finite(own.aclr_db),
            "amplifier_aclr_db": _finite(own.amplifier_aclr_db),
            "evm": own.evm,
        }
    report.section(f"The transmitted signal, on {frames:,} frames", rows)
    report.lines += [_PAPR, *(_ACLR if first.pulse is None else _ACLR_WITH_PULSE), _EVM]
    if tx > 1:
        report.notes.append(
            f"The PAPR is each antenna's own. Spectrum, ACLR and EVM are of all {tx} transmit "
            "antennas together, at equal powers."
        )
    if any(own.aclr_db is None for own in found.values()):
        report.notes.append("The ACLR needs an amplifier with an oversampling of 3 or more.")
    _draw(report, found)


def _finite(ratio_db: float | None) -> float | None:
    return None if ratio_db == math.inf else ratio_db


def _leakage_cell(ratio_db: float | None) -> str:
    return {None: "unknown", math.inf: "no leakage"}.get(ratio_db) or f"{ratio_db:.1f}"


def _ccdf(found: SignalQuality) -> tuple[np.ndarray, np.ndarray]:
    levels = np.arange(0, found.papr_db.max() + 0.05, 0.05).round(2)
    above = len(found.papr_db) - np.searchsorted(np.sort(found.papr_db), levels, "right")
    return levels, above / len(found.papr_db)


def _draw(report: Report, found: Mapping[str, SignalQuality]) -> None:
    papr, spectrum = (_axes(report, name) for name in ("papr.png", "spectrum.png"))
    for number, (name, own) in enumerate(found.items()):
        # Waveforms often share a curve, and the dashes let each show.
        style: dict = {
            "color": COLOURS[number % len(COLOURS)],
            "linestyle": _STYLES[number % len(_STYLES)],
        }
        papr.semilogy(*_ccdf(own), label=plain(name), **style)
        aclr = f", ACLR {own.aclr_db:.1f} dB" if _finite(own.aclr_db) else ""
        spectrum.plot(own.frequencies, own.spectrum_db, label=plain(name) + aclr, **style)
    least = min(0.1, _FEWEST_FRAMES_ABOVE / len(own.papr_db))
    lowest = min(own.papr_exceeded(0.99) for own in found.values())
    highest = max(own.papr_exceeded(least) for own in found.values())
    papr.set(xlabel="PAPR before the stages (dB)", ylabel="Share of frames above")
    papr.set(xlim=(max(0, lowest - 1), highest + 1), ylim=(least, 1.3))
    spectrum.set(
        xlabel="Frequency (sample rates of the link)", ylabel="Power over the band's mean (dB)"
    )
    peak = max(own.spectrum_db.max() for own in found.values())
    spectrum.set_ylim(max(-80, spectrum.get_ylim()[0]), max(5, peak + 2))
    for axes in (papr, spectrum):
        axes.legend(fontsize=8)


def _axes(report: Report, name: str) -> Axes:
    figure = report.figures[name] = Figure(figsize=(6.4, 4.8), dpi=200, layout="constrained")
    axes = figure.add_subplot()
    axes.set_title(plain(report.values["scenario"]), fontsize=10, wrap=True)
    axes.grid(alpha=0.5)
    return axes
