"""What the delay lines of 3GPP TR 38.901 share: Sionna gives their gains at a few instants."""

import copy
import functools
import math
from abc import abstractmethod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.channels import pulse
from afdm_torch.channels.arrays import Arrays
from afdm_torch.channels.profiles import Spatial
from afdm_torch.channels.taps import Taps
from afdm_torch.seeding import Split
from afdm_torch.support import checks, units
from afdm_torch.support.checks import InputError

MAX_DOPPLER = 32
# Sionna sums 20 sinusoids per path and instant, so it is asked for a few instants only. With
# at most this turn between them, a polynomial through the nearest 8 is exact to 1e-5.
_RADIANS_PER_KNOT = 0.5
_STENCIL = 8
_GAINS_PER_PASS = 2**16
_GAINS_PER_FRAME = 2**20  # Sionna holds all their sinusoids at once, in about 500 MB


class DelayLine(Spatial):
    """A model of TR 38.901 in physical units, at a sample rate of n subcarrier spacings."""

    _family: str
    _fixed: tuple[str, ...] = ()  # the models whose names end in their delay spread

    def __init__(
        self,
        n: int,
        model: str,
        carrier_ghz: float,
        subcarrier_spacing_khz: float,
        speed_kmh: float,
        delay_spread_ns: float | None = None,
    ) -> None:
        self.n = checks.whole("n", n, 1, checks.MAX_N)
        model = str(model).upper().removeprefix(self._family).lstrip("-_ ")
        model = checks.choice("model", model, [*"ABCDE", *self._fixed])
        if model in self._fixed:
            if delay_spread_ns not in (None, int(model[1:])):
                raise InputError(
                    f"{self._family}-{model} has the fixed delays of its standard; set "
                    f"delay_spread_ns=null, or model={model[0]} to scale that model's"
                )
            delay_spread_ns = int(model[1:])
        spacing = units.spacing_hz(subcarrier_spacing_khz)
        most = min(MAX_DOPPLER, self.n / 2)
        self.max_doppler = units.max_doppler(speed_kmh, carrier_ghz, spacing, most)
        self.fractional = self.max_doppler > 0
        # The lower bound catches a value given in seconds.
        spread = 1e-9 * checks.number("delay_spread_ns", delay_spread_ns, 1e-2, 1e6)
        # Plain numbers, not Sionna's object, so that the profile pickles.
        self._settings = model, spread, 1e9 * carrier_ghz, speed_kmh / 3.6
        seconds, powers = self._delays_and_powers()
        delays = seconds.double().numpy() * self.n * spacing
        self.max_delay, self.delay_share = pulse.last_tap(delays.max()), delays.max() / self.n
        pulse.check_fits(self.n, self.max_delay, "delay_spread_ns or subcarrier_spacing_khz")
        self._profile = delays, powers.double().numpy()
        self.use_rolloff(0.0)
        self._steps = max(1, math.ceil(2 * math.pi * self.max_doppler / _RADIANS_PER_KNOT))
        self._knot_rate = self._steps * spacing
        self._between_knots = _interpolation(self._steps, self.n)
        self._knots = len(self._between_knots)

    def use_rolloff(self, rolloff: float) -> None:
        self._weights = pulse.tap_weights(*self._profile, rolloff)

    @abstractmethod
    def _delays_and_powers(self) -> tuple[Tensor, Tensor]:
        """Of each path, in the order of the gains. Delays are in seconds."""

    @abstractmethod
    def _gains(
        self, batch: int, rng: np.random.Generator, generator: torch.Generator, arrays: Arrays
    ) -> Tensor:
        """`[batch, rx, tx, paths, knots]`. Sionna draws from `generator`."""

    def draw_pairs(
        self, batch: int, rng: np.random.Generator, split: Split, arrays: Arrays
    ) -> Taps:
        # Torch keeps 32 bits of a seed; two of them keep the splits apart.
        generator = torch.Generator().manual_seed(4 * int(rng.integers(2**30)) + split)
        weights = self._weights.to(torch.complex64)
        between = self._between_knots.to(torch.complex64)
        values = weights.new_empty(batch, *arrays.axes, self.max_delay + 1, self.n)
        with torch.autocast("cpu", enabled=False):
            for part in values.split(max(1, _GAINS_PER_PASS // self._gains_per_frame(arrays))):
                gains = self._gains(len(part), rng, generator, arrays).flatten(0, 2)
                torch.matmul(weights @ gains, between, out=part.flatten(0, -3))
        return Taps(values, self.max_doppler)

    def check_arrays(self, arrays: Arrays) -> None:
        pairs, needed = arrays.rx * arrays.tx, self._gains_per_frame(arrays)
        if needed > _GAINS_PER_FRAME:
            raise InputError(
                f"at a Doppler of {self.max_doppler:.3g} subcarrier spacings, Sionna can draw "
                f"{_GAINS_PER_FRAME * pairs // needed} pairs of antennas (got {pairs}); use fewer, "
                "lower speed_kmh, or raise subcarrier_spacing_khz"
            )

    def _gains_per_frame(self, arrays: Arrays) -> int:
        return arrays.rx * arrays.tx * self._weights.shape[1] * self._knots


def drawing_from(generator: torch.Generator, theirs: Any) -> Any:
    """A copy of Sionna's object with a generator of its own, since threads share Sionna's."""
    own = copy.copy(theirs)
    own.__class__ = _with_own_generator(theirs.__class__)
    own.torch_rng = generator
    return own


@functools.cache
def _with_own_generator(kind: type) -> type:
    # In Sionna's classes, torch_rng is a property that gives the global generator.
    return type(kind.__name__, (kind,), {"torch_rng": None})


def _interpolation(steps: int, n: int) -> Tensor:
    """Lagrange weights `[knots, n]`, for knots `n / steps` apart that overhang the frame."""
    first, fraction = np.divmod(np.arange(n) * steps / n, 1)
    position = fraction + _STENCIL // 2 - 1
    weights = np.zeros((steps + _STENCIL - 1, n), np.float32)
    for knot in range(_STENCIL):
        others = np.delete(np.arange(_STENCIL), knot)[:, None]
        weights[first.astype(int) + knot, np.arange(n)] = np.prod(
            (position - others) / (knot - others), axis=0
        )
    return torch.from_numpy(weights)
