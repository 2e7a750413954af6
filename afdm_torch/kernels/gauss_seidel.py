"""Gauss-Seidel sweeps over sparse columns."""

import numpy as np
from numba import prange

from afdm_torch.kernels.runtime import serial, share, threaded

Array = np.ndarray


@serial
def _sweeps(worker: int, workers: int, count: int, data: tuple) -> None:
    rows, values, shifts, residuals, estimates = data
    start, stop = share(worker, workers, len(rows), 1)
    for frame in range(start, stop):
        residual, estimate = residuals[frame], estimates[frame]
        energies = (np.abs(values[frame]) ** 2).sum(1)
        for _ in range(count):
            for k in range(rows.shape[1]):
                combined = energies[k] * estimate[k]
                for e in range(rows.shape[2]):
                    combined += np.conj(values[frame, k, e]) * residual[rows[frame, k, e]]
                change = combined * (1 / (energies[k] + shifts[frame])) - estimate[k]
                estimate[k] += change
                for e in range(rows.shape[2]):
                    residual[rows[frame, k, e]] -= values[frame, k, e] * change


@threaded
def sweeps(
    workers: int,
    count: int,
    rows: Array,
    values: Array,
    shifts: Array,
    residuals: Array,
    estimates: Array,
) -> None:
    """Update `estimates` and `residuals = y - H estimates` in place, `count` times over."""
    for worker in prange(workers):
        _sweeps(np.int64(worker), workers, count, (rows, values, shifts, residuals, estimates))
