"""The packet format. A change to anything here needs a new `VERSION`."""

import binascii
import hashlib
import struct
import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from afdm_torch.waveforms.base import phasor

VERSION = 1
MOST_BYTES = 2**24 - 1
HEADER_RATE = 1 / 3
_FIELDS = struct.Struct(">BB3sIII")
_HEADER_CRC, _CRC = 2, 4  # bytes
HEADER_BITS = 8 * (_FIELDS.size + _HEADER_CRC)


class Header(NamedTuple):
    """What a packet says of itself.

    Attributes:
        rate: of the payload's code, in 255ths.
        length: of the payload, in bytes.
        offset, file_bytes, file_crc: where the payload lies in a file, and that file's size and
            CRC-32. All are 0 for a packet that stands alone.
    """

    rate: int
    length: int
    offset: int = 0
    file_bytes: int = 0
    file_crc: int = 0
    version: int = VERSION

    def packed(self) -> bytes:
        own = self.version, self.rate, self.length.to_bytes(3), *self[2:5]
        return (fields := _FIELDS.pack(*own)) + binascii.crc_hqx(fields, 0xFFFF).to_bytes(2)

    @property
    def key(self) -> int:
        """Tells the packets of all files apart."""
        return zlib.crc32(self.packed())

    def bits(self, per_frame: int) -> Tensor:
        """Scrambled, and padded to whole frames: bool `[frames, per_frame]`."""
        return _scrambled(self.packed(), b"header", per_frame)

    @classmethod
    def read(cls, bits: Tensor) -> "Header | None":
        """None if its CRC fails, or if the padding is not the one that was sent."""
        data = _unscrambled(bits, b"header")
        packed, padding = data[: HEADER_BITS // 8], data[HEADER_BITS // 8 :]
        if binascii.crc_hqx(packed, 0xFFFF) or any(padding):
            return None
        version, rate, length, offset, size, crc = _FIELDS.unpack(packed[:-_HEADER_CRC])
        return cls(rate, int.from_bytes(length), offset, size, crc, version)

    def frames(self, per_frame: int) -> int:
        """How many the payload takes."""
        return -(-8 * (self.length + _CRC) // per_frame)

    def payload_bits(self, payload: bytes, per_frame: int) -> Tensor:
        return _scrambled(payload + self._crc(payload), self.packed(), per_frame)

    def read_payload(self, bits: Tensor) -> tuple[bytes, bool]:
        """The bytes as they came, and whether their CRC holds."""
        data = _unscrambled(bits, self.packed())
        payload = data[: self.length]
        return payload, data[self.length : self.length + _CRC] == self._crc(payload)

    def _crc(self, payload: bytes) -> bytes:
        return zlib.crc32(payload, zlib.crc32(self.packed())).to_bytes(_CRC)


class Preamble(NamedTuple):
    """A rising chirp, the same one falling, and a word of random QPSK symbols."""

    chirp: Tensor
    word: Tensor

    @classmethod
    def for_frames(cls, n: int) -> "Preamble":
        length = max(128, n // 2)
        times = torch.arange(length, dtype=torch.float64) - length / 2
        signs = 1 - 2 * torch.from_numpy(_sequence(b"word", 4 * length)).float().view(-1, 2)
        chirp = phasor(times.square() / (2 * length), torch.complex64)
        return cls(chirp, torch.view_as_complex(signs) * 0.5**0.5)

    @property
    def samples(self) -> Tensor:
        return torch.cat([self.chirp, self.chirp.conj(), self.word])


def _sequence(seed: bytes, bits: int) -> np.ndarray:
    digest = hashlib.shake_128(seed).digest(-(-bits // 8))
    return np.unpackbits(np.frombuffer(digest, np.uint8), count=bits)


def _scrambled(data: bytes, seed: bytes, per_frame: int) -> Tensor:
    count = -(-8 * len(data) // per_frame) * per_frame
    bits = np.unpackbits(np.frombuffer(data, np.uint8), count=count) ^ _sequence(seed, count)
    return torch.from_numpy(bits.view(np.bool_)).view(-1, per_frame)


def _unscrambled(bits: Tensor, seed: bytes) -> bytes:
    plain = bits.flatten().numpy().view(np.uint8) ^ _sequence(seed, bits.numel())
    return np.packbits(plain[: len(plain) // 8 * 8]).tobytes()
