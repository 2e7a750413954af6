"""Power over delay and Doppler, as a picture."""

import numpy as np
from matplotlib.axes import Axes


def draw_map(
    axes: Axes,
    delays: np.ndarray,
    dopplers: np.ndarray,
    powers: np.ndarray,
    labels: tuple[str, str],
    depth_db: float = 40,
) -> None:
    """`powers` is `[delays, dopplers]`, and is shown in dB below its peak."""
    levels = 10 * np.log10(np.maximum(powers.T / powers.max(), 1e-12))
    mesh = axes.pcolormesh(delays, dopplers, levels, vmin=-depth_db, vmax=0, rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="Power (dB)")
    axes.set(xlabel=labels[0], ylabel=labels[1])
