"""Delays between samples, as taps behind a sinc pulse."""

import math

import numpy as np
import torch
from torch import Tensor

# The sinc is cut this many samples before delay 0 and after the longest delay, as in Sionna.
SINC_REACH = 6


def last_tap(longest_delay: float) -> int:
    """The index of the last tap, when tap 0 is the lag `-SINC_REACH`."""
    return math.ceil(longest_delay) + 2 * SINC_REACH


def sinc_weights(delays: np.ndarray, powers: np.ndarray) -> Tensor:
    """What each path adds to each tap, float32 `[taps, paths]`, for delays in samples.

    One factor makes up for the cut tails: uncorrelated paths of the mean `powers` give a channel
    of unit mean power.
    """
    lags = np.arange(last_tap(delays.max()) + 1) - SINC_REACH
    weights = np.sinc(lags[:, None] - delays)
    return torch.from_numpy(weights / np.sqrt((weights**2 @ powers).sum())).float()
