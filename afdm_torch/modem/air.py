"""A scenario as a real link needs it: with room for a timing and a carrier that are measured."""

import math
from dataclasses import replace

import numpy as np
import torch

from afdm_torch.channels import Profile, RandomPaths, pulse, spread
from afdm_torch.channels.paths import Paths
from afdm_torch.channels.taps import Taps
from afdm_torch.link import Link
from afdm_torch.modem.packets import Preamble
from afdm_torch.operators.base import energy
from afdm_torch.scenario import Scenario
from afdm_torch.seeding import Split, batch_rng
from afdm_torch.support import checks, units
from afdm_torch.support.checks import InputError
from afdm_torch.support.modules import sharing_copy
from afdm_torch.waveforms.comb import CombPilots
from afdm_torch.waveforms.shaping import Pulse

_NEEDS = {
    "pulse": "scenario.pulse.rolloff=0.25",
    "subcarrier_spacing_khz": "scenario.subcarrier_spacing_khz=1",
    "pilot": "scenario.pilot=dedicated scenario.pilot_guard=auto",
}
# The measured carrier includes the paths' mean Doppler, so a weak path may lie further from it.
_DOPPLER_FACTOR, _LEAST_DOPPLER_MARGIN = 1.5, 0.1


def on_air(scenario: Scenario) -> Scenario:
    """A receiver samples between whole delays, so such a channel gets the pulse's taps too."""
    checks.instance("scenario", scenario, Scenario)
    if missing := [words for key, words in _NEEDS.items() if not getattr(scenario, key)]:
        raise InputError(
            f"{scenario.name} does not describe real samples; use scenario=sdr or audio, or add "
            + " ".join(missing)
        )
    if (channel := scenario.paths).antennas != (1, 1):
        raise InputError("the modem has one antenna at each end, and one user; leave out the rest")
    is_whole = isinstance(channel.draw(1, batch_rng(0, Split.TRAIN, 0), Split.TRAIN), Paths)
    if not is_whole and channel.max_delay >= 2 * pulse.SINC_REACH:
        return scenario
    wider = RandomPaths(channel.max_delay + 1, channel.max_delay, channel.max_doppler, True, True)
    prefix = max(scenario.prefix_length, wider.max_delay)
    return replace(scenario, channel=wider, users=None, prefix=prefix)


class Synchronised(Profile):
    """A model's channels as the synchroniser leaves them, for estimators that are told statistics.

    Each has its mean delay at the model's own, and no mean Doppler.
    """

    def __init__(self, model: Profile, n: int, max_doppler: float) -> None:
        self.model, self.n, self.fractional = model, n, True
        self.max_delay, self.max_doppler = model.max_delay, max_doppler
        self._lags = torch.arange(self.max_delay + 1, dtype=torch.float64)
        self.mean_delay = float(spread.delay_profile(model, n) @ self._lags)

    def draw(self, batch: int, rng: np.random.Generator, split: Split = Split.TEST) -> Taps:
        values = self.model.draw(batch, rng, split).taps(self.n).up_to(self.max_delay).values
        powers = energy(values).sum(2).double()
        late = (powers @ self._lags / powers.sum(1) - self.mean_delay).round()
        source = (self._lags + late[:, None]).long()
        inside = source.clamp(0, self.max_delay)
        values = values.take_along_dim(inside[..., None], 1) * (source == inside)[..., None]
        turn = (values[..., 1:] * values[..., :-1].conj()).sum((1, 2), keepdim=True).angle()
        return Taps(values * (-1j * turn * torch.arange(self.n)).exp(), self.max_doppler)


class Air:
    """What the parts of the modem share. Times are in the link's samples.

    Attributes:
        link: whose layout and channel model are for frames that have been synchronised.
        sample_rate: of the oversampled signal.
        frame: a frame's length, with its prefix.
        longest_delay: of the paths, without the pulse's tails.
        mean_delay, delay_span: the tap around which the channel's power lies, and how widely.
    """

    def __init__(self, scenario: Scenario, link: Link) -> None:
        assert link.layout is not None and link.pulse is not None
        self.pulse: Pulse = link.pulse
        self.link, self.layout = sharing_copy(link), sharing_copy(link.layout)
        doppler, n = link.layout.max_doppler, scenario.n
        self.layout.max_doppler = max(_DOPPLER_FACTOR * doppler, doppler + _LEAST_DOPPLER_MARGIN)
        self.link.layout, self.layout.fractional = self.layout, True
        self.n, self.frame, self.preamble = n, n + link.waveform.prefix, Preamble.for_frames(n)
        self.link_rate = n * units.spacing_hz(scenario.subcarrier_spacing_khz)
        self.sample_rate = self.link_rate * self.pulse.oversampling
        self.carrier_hz = scenario.audio_carrier_hz
        self.longest_delay = link.channel.max_delay - 2 * pulse.SINC_REACH
        self.link.channel = seen = Synchronised(link.channel, n, self.layout.max_doppler)
        self.mean_delay, self.delay_span = seen.mean_delay, spread.delay_span(link.channel, n)
        taps = link.channel.max_delay + 1
        if isinstance(link.layout, CombPilots) and n < 0.9 * taps * link.layout.spacing:
            raise InputError(
                f"a comb with a spacing of {link.layout.spacing} cannot tell {taps} taps apart; "
                f"set scenario.pilot_spacing={max(2, n // taps)}"
            )
        half = self.bandwidth_hz / 2
        if self.carrier_hz and not half <= self.carrier_hz <= self.sample_rate / 2 - half:
            least = math.ceil(2 * (self.carrier_hz + half) / self.link_rate)
            raise InputError(
                f"a band of {2 * half:g} Hz around {self.carrier_hz:g} Hz must lie between 0 and "
                f"{self.sample_rate / 2:g} Hz; keep scenario.audio_carrier_hz above {half:g}, and "
                f"scenario.pulse.oversampling at {least} or more"
            )

    @property
    def bandwidth_hz(self) -> float:
        return self.link_rate * (1 + self.pulse.rolloff)

    @property
    def least_rate_hz(self) -> float:
        """Of a file that holds the signal."""
        return self.bandwidth_hz + 2 * (self.carrier_hz or 0)
