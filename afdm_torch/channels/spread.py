"""How far a channel model spreads its power over the delays."""

import functools

import numpy as np
import torch
from torch import Tensor

from afdm_torch.channels.profiles import Profile
from afdm_torch.channels.taps import Taps
from afdm_torch.seeding import Split, batch_rng

# Frames follow from the result, so these are part of the stored formats.
_DRAWS, _BATCH = 512, 16
_BULK = 0.2, 0.8


def delay_span(channel: Profile, n: int) -> float:
    """The samples between the delays by which 20% and 80% of the mean power have arrived."""
    arrived = np.r_[0, delay_profile(channel, n).cumsum(0).numpy()]
    early, late = np.interp(_BULK, arrived, np.arange(len(arrived)))
    return float(late - early)


@functools.lru_cache(maxsize=16)
def delay_profile(channel: Profile, n: int) -> Tensor:
    """Each tap's share of the power, on channels of the training split, as the frame starts."""
    powers = torch.zeros(channel.max_delay + 1, dtype=torch.float64, device="cpu")
    for number in range(_DRAWS // _BATCH):
        drawn = channel.draw(_BATCH, batch_rng(0, Split.TRAIN, number), Split.TRAIN)
        taps = drawn.taps(n if isinstance(drawn, Taps) else channel.max_delay + 1)
        first = taps.up_to(channel.max_delay).values[..., 0]
        powers += first.abs().square().flatten(0, -2).sum(0)
    return powers / powers.sum()
