"""Which frames a step sees, and how their losses are weighted."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits

from afdm_torch.channels.taps import Taps
from afdm_torch.frames import Frames
from afdm_torch.link import Link
from afdm_torch.operators.base import mean_energy
from afdm_torch.sensing.radar import Radar
from afdm_torch.support import checks
from afdm_torch.support.checks import InputError

# By bits per symbol: where the BER of a good detector falls on paths21.
_WATERFALL_DB = {1: (5, 18), 2: (7, 13), 4: (15, 22), 6: (22, 30), 8: (28, 38), 12: (40, 52)}


def default_snr_db(link: Link) -> list[int]:
    if isinstance(link, Radar):
        return [-10, 10]
    bits_per_symbol = link.constellation.bits_per_symbol
    if link.code is not None:
        # On paths21 the BLER falls about 10·rate dB above Shannon's limit.
        carried = link.message_bits / link.data_symbols
        middle = round(10 * np.log10(2**carried - 1) + 10 * carried / bits_per_symbol)
        return [middle - 2, middle + 2]
    ends = zip(*_WATERFALL_DB.values(), strict=True)
    return [round(np.interp(bits_per_symbol, list(_WATERFALL_DB), end)) for end in ends]


def cross_entropy(llr: Tensor, bits: Tensor) -> Tensor:
    """Of each bit, in nats. It is least for LLRs that are right about their own certainty."""
    return binary_cross_entropy_with_logits(llr, bits, reduction="none")


def estimate_cost(taps: Taps | None, frames: Frames) -> Tensor:
    """What each frame's channel estimate costs a symbol in nats: `ln(1 + error / noise)`."""
    if frames.taps is None:
        raise InputError("a recording holds no true channel; set training.estimate_weight=0")
    if taps is None:
        raise InputError(
            "training.estimate_weight needs a code, and a model that estimates the channel in the "
            "decoder's loop, such as unfolded_joint; else set it to 0"
        )
    longest = max(taps.max_delay, frames.taps.max_delay)
    error = mean_energy(taps.up_to(longest).values - frames.taps.up_to(longest).values)
    return (error * (longest + 1) * taps.antennas[1] / frames.noise_var).log1p()


@dataclass
class Recipe:
    """How to train. The `training` section of the config explains each setting."""

    snr_db: list[float]
    batch_size: int = 128
    learning_rate: float = 0.01
    transmitter_learning_rate: float = 0.001
    final_layers: int = 3
    earlier_layer_weight: float = 0.02
    snr_weight: float = 1.0
    candidates: int = 1
    validation_frames: int = 4096
    estimate_weight: float | None = None

    def __post_init__(self) -> None:
        ends = self.snr_db if isinstance(self.snr_db, list | tuple) else [self.snr_db]
        self.snr_db = [checks.number("snr_db", end, -100, 200) for end in ends]
        if len(ends) not in (1, 2):
            raise InputError(f"snr_db must be one SNR or [lowest, highest] (got {ends})")
        self.batch_size = checks.whole("batch_size", self.batch_size, 1, 2**20)
        checks.positive("learning_rate", self.learning_rate)
        checks.positive("transmitter_learning_rate", self.transmitter_learning_rate)
        self.final_layers = checks.whole("final_layers", self.final_layers, 1)
        checks.number("earlier_layer_weight", self.earlier_layer_weight, 0)
        checks.number("estimate_weight", self.estimate_weight or 0, 0)
        checks.number("snr_weight", self.snr_weight, 0, 5)
        self.candidates = checks.whole("candidates", self.candidates, 1, 1_000)
        self.validation_frames = checks.whole("validation_frames", self.validation_frames, 1)
