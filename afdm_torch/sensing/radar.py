"""A link whose frames come back as echoes."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.channels.targets import Scene, Targets
from afdm_torch.frames import Draw, Transmission
from afdm_torch.link import Link
from afdm_torch.scenario import Scenario
from afdm_torch.seeding import Split, complex_normal, peek
from afdm_torch.sensing.echoes import arriving, unit_bound
from afdm_torch.sensing.sounding import Sounding
from afdm_torch.support import checks, modes
from afdm_torch.support.checks import InputError
from afdm_torch.support.modules import sharing_copy


@dataclass(eq=False)
class Echoes:
    """A batch at the radar's receiver.

    Attributes:
        y, x: the demodulated echo and the whole sent frame: `[batch, n]`, or `[batch, frames, n]`.
        targets: the true ones, in the order of the scenario.
    """

    y: Tensor
    x: Tensor
    noise_var: Tensor
    targets: Targets
    _unit_bound: Tensor

    @property
    def bound(self) -> Tensor:
        """The Cramér-Rao bounds of delay and Doppler, `[batch, 2, targets]`, behind the stages."""
        return self._unit_bound * self.noise_var[:, None, None]

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, frames: slice | Tensor) -> "Echoes":
        parts: Any = {name: own[frames] for name, own in vars(self).items() if name != "targets"}
        return replace(self, **parts, targets=Targets(*(own[frames] for own in self.targets)))


@dataclass(frozen=True)
class _Drawn(Draw):
    targets: Targets = None  # type: ignore[assignment]


class Radar(Link):
    """`radar(batch, snr_db, seed)` gives `Echoes`. The SNR is the strongest echo's, per sample.

    Args:
        scenario: with a `radar` section.
        link: of that scenario, for another waveform or constellation than its default.

    Attributes:
        scene: has `max_delay` and `max_doppler` for an estimator, and the `metres` of a sample and
            the `metres_per_second` of a subcarrier spacing.

    >>> from afdm_torch import load_scenario
    >>> Radar(load_scenario("radar"))(batch=5, snr_db=10, seed=0).targets.delays.shape
    torch.Size([5, 1])
    """

    def __init__(self, scenario: Scenario, link: Link | None = None) -> None:
        checks.instance("scenario", scenario, Scenario)
        if scenario.scene is None:
            raise InputError(
                f"{scenario.name} has no targets; use scenario=radar, or copy its radar section"
            )
        if scenario.paths.antennas != (1, 1) or scenario.pulse is not None:
            raise InputError(
                "the radar has one antenna, and delays its echoes by ideal interpolation; leave "
                "out the scenario's antennas, users and pulse"
            )
        vars(self).update(vars(sharing_copy(link or scenario.link())))
        self.scene: Scene = scenario.scene
        self.code = None
        if self.waveform.prefix != scenario.prefix_length:
            raise InputError(
                f"the waveform must have the scenario's prefix, {scenario.prefix_length}"
            )

    @property
    def symbols_per_frame(self) -> int:
        return self.scene.frames * self.waveform.n

    def draw(self, batch: int, rng: np.random.Generator, split: Split = Split.TEST) -> Draw:
        frames, n = checks.whole("batch", batch, 1) * self.scene.frames, self.waveform.n
        device, dtype = self._precision.device, self._precision.dtype.to_complex()
        bits = rng.integers(
            2, size=(frames, n * self.constellation.bits_per_symbol), dtype=np.bool_
        )
        noise, targets = complex_normal(rng, frames, n), self.scene.draw(batch, rng)
        own = torch.from_numpy(bits).to(device), None, noise.to(device, dtype), peek(rng), split
        return _Drawn(*own, Targets(*(part.to(device) for part in targets)))  # type: ignore[arg-type]

    @modes.full_precision
    def transmit(self, draw: Draw, ideal_hardware: bool = False) -> Transmission:
        assert isinstance(draw, _Drawn)
        waveform, frames = self.waveform, self.scene.frames
        data = self.symbols_of(draw.bits[:, : self.message_bits])[1].to(draw.noise.dtype)
        x, power = (
            (data, 1.0) if self.layout is None else (self.layout(data), self.layout.sent_power)
        )
        sent = self.transmitter(waveform.modulate(x), waveform.prefix, draw.key, split=draw.split)
        sounding = Sounding.of(sent.unflatten(0, (-1, frames)), waveform.n)
        # A strong pilot or empty positions must not change the echo's power.
        targets = draw.targets._replace(gains=draw.targets.gains / power**0.5)
        arrived = arriving(sounding, targets, waveform.prefix).flatten(0, 1)
        shape = (-1, frames, waveform.n) if frames > 1 else (-1, waveform.n)
        with modes.no_derivative():
            bound = unit_bound(sounding, targets)
        y = waveform.demodulate(arrived).view(shape)
        clean: Any = Echoes(y, x.reshape(shape), y.real.new_zeros(len(y)), targets, bound)
        return Transmission(clean, functools.partial(self._heard, arrived, draw, shape))

    def _heard(self, arrived: Tensor, draw: Draw, shape: tuple, deviation: Tensor) -> Tensor:
        each = deviation.repeat_interleave(self.scene.frames)
        return self._through_receiver(arrived, draw, each).view(shape)
