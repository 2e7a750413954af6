"""A recording's frames as a link, on which receivers train and are compared."""

import hashlib
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from afdm_torch.frames import Draw, Frames, Transmission
from afdm_torch.link import Link
from afdm_torch.modem.baseband import Baseband
from afdm_torch.modem.packets import Header
from afdm_torch.modem.transceiver import Packet, Transceiver
from afdm_torch.seeding import Split, batch_rng, complex_normal, peek
from afdm_torch.support.checks import InputError
from afdm_torch.support.modules import sharing_copy

_SHARES = 0.6, 0.1, 0.3  # of the packets, for training, validation and comparison
_FEWEST_PACKETS = 3
MOST_SYMBOLS = 2**25

Labelled = tuple[Packet, Header, bytes]


@dataclass(frozen=True)
class _Chosen(Draw):
    frames: Tensor = None  # type: ignore[assignment]


class CapturedLink(Link):
    """Its frames are recorded ones, of unit mean power. Their true channel is unknown.

    A lower SNR than the recording's own is made by adding noise.

    Attributes:
        fingerprint: a hash of the frames.
        packets: how many serve for training, validation and comparison.
        learned, tested: the keys of those that a training sees, and of those for the comparison.
    """

    fingerprint: str
    packets: list[int]
    learned: set[int]
    tested: set[int]
    highest_snr_db: float
    _y: Tensor
    _noise_var: Tensor
    _message: Tensor
    _splits: list[Tensor]

    @classmethod
    def of(
        cls, link: Link, modem: Transceiver, source: Baseband, labelled: Sequence[Labelled]
    ) -> "CapturedLink":
        """`link` gives the code. It has the rate of the modem's, and may decode otherwise."""
        splits = _splits_of(labelled)
        seen = [modem.frames_of(source, packet) for packet, _, _ in labelled]
        sizes = torch.tensor([len(own) for own in seen])
        # Each packet was scaled to unit power, and here gets its strength back.
        powers = torch.cat([packet.lock.gain for packet, _, _ in labelled]).abs().double() ** -2
        powers = powers.repeat_interleave(sizes)
        powers = (powers / powers.mean()).float()
        own = sharing_copy(modem.link)
        own.__class__, own.code = cls, link.code
        assert isinstance(own, cls)
        own._y = torch.cat([part.y for part in seen]) * powers.sqrt()[:, None]
        own._noise_var = torch.cat([part.noise_var for part in seen]) * powers
        bits = (header.payload_bits(payload, link.message_bits) for _, header, payload in labelled)
        own._message = torch.cat(list(bits))
        of_frames = torch.tensor(splits).repeat_interleave(sizes)
        own._splits = [(of_frames == split).nonzero()[:, 0] for split in Split]
        own.packets = [splits.count(split) for split in Split]
        keys = [(header.key, split) for (_, header, _), split in zip(labelled, splits, strict=True)]
        own.learned = {key for key, split in keys if split != Split.TEST}
        own.tested = {key for key, _ in keys} - own.learned
        own.test_frames = len(own._splits[Split.TEST])
        noise = own._noise_var[own._splits[Split.TEST]].mean()
        own.highest_snr_db = math.floor(-100 * float(noise.log10())) / 10
        places = [(packet.start, header, payload) for packet, header, payload in labelled]
        own.fingerprint = hashlib.sha256(repr(places).encode()).hexdigest()
        return own

    def draw(self, batch: int, rng: np.random.Generator, split: Split = Split.TEST) -> Draw:
        numbers = torch.from_numpy(rng.integers(len(self._splits[split]), size=batch))
        return self._chosen(numbers, rng, split)

    def test_draw(self, seed: int, index: int, frames: range) -> Draw:
        """Each frame once, in order. Those beyond `test_frames` are never counted."""
        numbers = torch.tensor(frames) % len(self._splits[Split.TEST])
        return self._chosen(numbers, batch_rng(seed, Split.TEST, index), Split.TEST)

    def transmit(self, draw: Draw, ideal_hardware: bool = False) -> Transmission:
        assert isinstance(draw, _Chosen)
        bits, x = self.symbols_of(draw.bits)
        y, own_noise = (part[draw.frames].to(x.device) for part in (self._y, self._noise_var))
        keys = torch.arange(len(y), device=y.device) + draw.key // 2
        clean = Frames(bits, x, y, None, own_noise, None, draw.bits, keys)  # type: ignore[arg-type]
        there = float(self._noise_var[self._splits[draw.split]].mean())
        return _Noisier(clean, lambda deviation: y + deviation[:, None] * draw.noise, there)

    def _chosen(self, numbers: Tensor, rng: np.random.Generator, split: Split) -> Draw:
        frames, device = self._splits[split][numbers], self._precision.device
        noise = complex_normal(rng, len(frames), self.waveform.n).to(device)
        own = self._message[frames].to(device), None, noise, peek(rng), split, frames
        return _Chosen(*own)  # type: ignore[arg-type]


@dataclass(frozen=True)
class _Noisier(Transmission):
    """For frames that hold a mean noise of `there` already."""

    there: float

    def at(self, snr_db: float | Tensor) -> Frames:
        added = (self.noise_var_at(snr_db) - self.there).clamp_min(0)
        y = self.observe(added.sqrt())
        return replace(self.clean, y=y, noise_var=self.clean.noise_var + added)


def _splits_of(labelled: Iterable[Labelled]) -> list[Split]:
    """In the order of the recording. A repeated packet goes where its first copy went."""
    places: dict[tuple, int] = {}
    numbers = [places.setdefault(own[1:], len(places)) for own in labelled]
    if (count := len(places)) < _FEWEST_PACKETS:
        raise InputError(
            "recording: training, validation and comparison need a packet each, and it has "
            f"{count} different ones whose content is known; record more of them"
        )
    tested, validated = (max(1, round(share * count)) for share in (_SHARES[2], _SHARES[1]))
    ends = count - tested - validated, count - tested
    return [Split(sum(number >= end for end in ends)) for number in numbers]
