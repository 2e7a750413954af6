"""The picture of a recording: its packets, their symbols, and the channel that they passed."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib as mpl
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch.utils.tensorboard import SummaryWriter

from afdm_torch.modem import inspection
from afdm_torch.modem.baseband import Baseband
from afdm_torch.modem.transceiver import Packet, Transceiver
from afdm_torch.readers import recordings
from afdm_torch.reports import styles
from afdm_torch.reports.figures import plain
from afdm_torch.reports.maps import draw_map

_MOST_OUTLINES = 60  # more would hide the spectrogram


def reception_figure(
    modem: Transceiver, source: Baseband, packets: Sequence[Packet], title: str
) -> Figure:
    """The symbols and the channel are those of the good packet with the middle SNR."""
    settings: dict = styles.usable(None, title) | {"axes.grid": False}
    figure = styles.StyledFigure(settings)
    good = sorted((packet for packet in packets if packet.ok), key=lambda own: own.snr_db)
    with mpl.rc_context(settings), torch.no_grad():
        figure.set_size_inches(10, 7.5 if good else 4)
        axes = figure.subplot_mosaic("ss;cm" if good else "s")
        _draw_spectrogram(axes["s"], source, packets, title)
        if good:
            packet = good[len(good) // 2]
            which = f"packet {packets.index(packet) + 1}, SNR {packet.snr_db:.1f} dB"
            _draw_symbols(axes["c"], inspection.equalised(modem, source, packet), modem, which)
            delays_s, dopplers_hz, powers = inspection.delay_doppler(modem, source, packet)
            unit, factor = ("ms", 1e3) if delays_s[-1] > 1e-3 else ("µs", 1e6)
            labels = f"Delay from the middle of the paths ({unit})", "Doppler shift (Hz)"
            draw_map(axes["m"], delays_s * factor, dopplers_hz, powers, labels, depth_db=30)
            axes["m"].set_title(f"Channel of {which}")
    return figure


def write_packet_events(folder: Path, figure: Figure, packets: Sequence[Packet]) -> None:
    with SummaryWriter(folder) as writer:
        writer.add_figure("Reception/figure", figure, 0, close=False)
        for number, packet in enumerate(packets, 1):
            writer.add_scalar("Packets/SNR (dB)", packet.snr_db, number)
            writer.add_scalar("Packets/carrier offset (Hz)", packet.carrier_offset_hz, number)
            writer.add_scalar("Packets/ok", packet.ok, number)


def _draw_spectrogram(axes: Axes, source: Baseband, packets: Sequence[Packet], title: str) -> None:
    powers, rate = recordings.spectrogram(source.recording), source.rate_hz
    seconds, edges = source.recording.count / rate, (-rate / 2e3, rate / 2e3)
    if np.allclose(powers[1:], powers[:0:-1], 1e-2, 1e-6 * powers.max()):  # a real signal
        powers, edges = powers[len(powers) // 2 :], (0, edges[1])
    levels = 10 * np.log10(powers / (np.quantile(powers, 0.99) + 1e-300) + 1e-6)
    look: dict = {"aspect": "auto", "origin": "lower", "vmin": -50, "vmax": 3}
    image = axes.imshow(levels, extent=(0, seconds, *edges), **look)
    axes.figure.colorbar(image, label="Power (dB)", pad=0.01)
    strip: dict = {"transform": axes.get_xaxis_transform(), "clip_on": False, "linewidth": 0.6}
    for is_ok, name, colour in (
        (True, "ok", styles.COLOURS[5]),
        (False, "failed", styles.COLOURS[1]),
    ):
        spans = [(p.start / rate, (p.stop - p.start) / rate) for p in packets if p.ok == is_ok]
        spans = [(start, min(length, seconds - start)) for start, length in spans]
        edge = "white" if len(packets) <= _MOST_OUTLINES else colour
        label = f"{len(spans):,} {name}"
        axes.broken_barh(
            spans, (1.01, 0.05), facecolor=colour, edgecolor=edge, label=label, **strip
        )
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1.06), ncols=2, frameon=False)
    axes.set_title(plain(title), loc="left", y=1.08)
    axes.set(xlabel="Time (s)", ylabel="Frequency (kHz)", xlim=(0, seconds), ylim=edges)


def _draw_symbols(axes: Axes, symbols: np.ndarray, modem: Transceiver, which: str) -> None:
    points = modem.link.constellation.points.detach().numpy()
    reach = 1.5 * abs(points).max()
    axes.plot(symbols.real, symbols.imag, ".", markersize=2, alpha=0.5, rasterized=True)
    axes.plot(points.real, points.imag, "+", color="black", markersize=7)
    axes.set(xlim=(-reach, reach), ylim=(-reach, reach), xlabel="I", ylabel="Q", aspect="equal")
    axes.set_title(f"Symbols of {which},\nafter a linear equaliser")
