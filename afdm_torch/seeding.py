"""Random streams. A batch depends only on its key, so runs resume and shard exactly."""

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor


class Split(IntEnum):
    """What frames are for. The three never share random numbers or measured channels."""

    TRAIN = 0
    VALIDATION = 1
    TEST = 2


def batch_rng(seed: int, split: Split, index: int, rank: int = 0) -> np.random.Generator:
    # NumPy, because torch's CPU generator keeps only 32 bits of its seed.
    key = np.random.SeedSequence(seed, spawn_key=(int(split), rank, index))
    return np.random.Generator(np.random.SFC64(key))


def complex_normal(rng: np.random.Generator, *shape: int) -> Tensor:
    """CN(0, 1) samples as complex64 on the CPU."""
    parts = torch.from_numpy(rng.standard_normal((*shape, 2), dtype=np.float32))
    return torch.view_as_complex(parts.mul_(0.5**0.5))
