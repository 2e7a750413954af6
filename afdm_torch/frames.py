"""A batch on its way through a link: drawn, sent, and received at an SNR."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from afdm_torch.channels.taps import Taps
from afdm_torch.operators.base import converter
from afdm_torch.operators.effective import EffectiveChannel, joined_taps
from afdm_torch.seeding import Split
from afdm_torch.support import checks, modes
from afdm_torch.support.torch_internals import default_collate_fn_map


@dataclass(frozen=True)
class Draw:
    """The random part of a batch. Links that differ only in waveform can share one."""

    bits: Tensor
    taps: Taps
    noise: Tensor
    key: int  # of the stages' random streams
    split: Split = Split.TEST


@dataclass(eq=False)  # not frozen, since Lightning sets the fields of its copy of a batch
class Frames:
    """A batch at the receiver. It is also a data set, and a `DataLoader` joins frames into one.

    Attributes:
        bits: the bits on the data symbols, bool `[batch, data symbols, bits per symbol]`.
        x: the data symbols.
        y: the demodulated frame, `[batch, n]`, with the pilot if there is one.
        h: the true linear channel of the whole frame, without the stages.
        noise_var: `[batch]`.
        taps: the true taps. Frames from a recording have None here and as `h`.
        message: the bits before the code, `[batch, message bits]`.
        keys: a seed of each frame's own, `[batch]`, for what is drawn about it later.
        sent_gains, heard_gains: with a pilot, what each stage of the transmitter and the receiver
            multiplies the samples by, `[batch, antennas, stages, prefix + n]`.
    """

    bits: Tensor
    x: Tensor
    y: Tensor
    h: EffectiveChannel
    noise_var: Tensor
    taps: Taps
    message: Tensor
    keys: Tensor
    sent_gains: Tensor | None = None
    heard_gains: Tensor | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, frames: int | slice | Tensor) -> "Frames":
        if isinstance(frames, int | np.integer):
            frames = range(len(self))[frames]  # its IndexError ends an iteration
        index = checks.frame_index(frames)
        parts = {name: value[index] for name, value in vars(self).items() if value is not None}
        return replace(self, **parts)

    def to(self, *arguments: Any, **named: Any) -> "Frames":
        """On another device or in another precision, with the arguments of `Tensor.to`."""
        convert = converter(*arguments, **named)
        tensors = {name: convert(v) for name, v in vars(self).items() if isinstance(v, Tensor)}
        taps = Taps(convert(self.taps.values), self.taps.max_doppler)
        return Frames(h=self.h.mapped(convert), taps=taps, **tensors)


def _joined(parts: Sequence[Any], **_: object) -> Any:
    """Frames, or one of their fields, end to end: even a single frame has its batch axis."""
    first = parts[0]
    if isinstance(first, Frames):
        # The channel goes first, since it can say what is wrong.
        names = sorted(vars(first), key=lambda name: name != "h")
        return Frames(**{name: _joined([getattr(p, name) for p in parts]) for name in names})
    if first is None:
        return None
    if isinstance(first, EffectiveChannel):
        return EffectiveChannel.joined(parts)
    return joined_taps(parts) if isinstance(first, Taps) else torch.cat(list(parts))


# The way to extend it that `default_collate` documents.
default_collate_fn_map.update(dict.fromkeys((Frames, EffectiveChannel, Taps), _joined))


@dataclass(frozen=True)
class Transmission:
    """Frames before the noise, so that one transmission serves every SNR.

    `observe` gives `y` from the noise's standard deviation, `[batch]`.
    """

    clean: Frames
    observe: Callable[[Tensor], Tensor]

    @modes.full_precision
    def at(self, snr_db: float | Tensor) -> Frames:
        noise_var = self.noise_var_at(snr_db)
        return replace(self.clean, y=self.observe(noise_var.sqrt()), noise_var=noise_var)

    def noise_var_at(self, snr_db: float | Tensor) -> Tensor:
        if isinstance(snr_db, list | tuple | np.ndarray):
            snr_db = torch.as_tensor(snr_db, dtype=torch.float64)
        return checks.per_frame("10^(-snr_db/10)", 10 ** (-snr_db / 10), self.clean.y)
