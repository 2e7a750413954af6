"""Physical units. The bounds on each setting catch values given in hertz or seconds."""

import numpy as np

from afdm_torch.support import checks
from afdm_torch.support.checks import InputError

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0}
HERTZ = {"hz": 1.0, "khz": 1e3}
SPEED_OF_LIGHT = 299_792_458
# A value this near to a whole number is one that lost digits in a change of units.
_WHOLE_WITHIN = 1e-4


def spacing_hz(subcarrier_spacing_khz: object) -> float:
    return 1e3 * checks.number("subcarrier_spacing_khz", subcarrier_spacing_khz, 1e-3, 1e4)


def max_doppler(speed_kmh: float, carrier_ghz: object, spacing: float, most: float) -> float:
    """In subcarrier spacings: `(speed / c) · carrier / spacing`, for a spacing in hertz."""
    carrier = 1e9 * checks.number("carrier_ghz", carrier_ghz, 1e-3, 1e3)
    doppler = checks.number("speed_kmh", speed_kmh, 0) / 3.6 / SPEED_OF_LIGHT * carrier / spacing
    if doppler > most:
        raise InputError(
            f"the largest Doppler must be at most {most:g} subcarrier spacings (got "
            f"{doppler:.4g}); lower speed_kmh or carrier_ghz, or raise subcarrier_spacing_khz"
        )
    return doppler


def snapped(values: np.ndarray) -> np.ndarray:
    """Samples or subcarriers after a change of units, whole again where they were meant to be."""
    return np.where(abs(values - values.round()) < _WHOLE_WITHIN, values.round(), values)


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'s' * (count != 1)}"


def spreads(
    delays: np.ndarray, powers: np.ndarray, doppler: float, n: int, spacing: float | None
) -> str:
    """A sentence on paths `[..., paths]`, by which a user can tell whether they were read right."""
    tiny = np.finfo(float).tiny
    centres = (powers * delays).sum(-1, keepdims=True) / (powers.sum(-1, keepdims=True) + tiny)
    rms = np.sqrt((powers * (delays - centres) ** 2).sum() / (powers.sum() + tiny))
    seconds = f" ({1e9 * rms / (n * spacing):,.0f} ns)" if spacing else ""
    hertz = f" ({doppler * spacing:,.0f} Hz)" if spacing else ""
    return (
        f"Delays reach {delays.max():.3g} samples, RMS spread {rms:.2f}{seconds}; "
        f"Doppler reaches {doppler:.3g} subcarriers{hertz}."
    )
