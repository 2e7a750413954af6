"""A file as packets, and what the packets that came make of it."""

import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from torch import Tensor

from afdm_torch.evaluation.counts import Counts
from afdm_torch.modem.packets import Header
from afdm_torch.modem.transceiver import CUT_SHORT, Packet, Transceiver
from afdm_torch.support.checks import InputError

MOST_FILE_BYTES = 2**32 - 1


def bursts(modem: Transceiver, content: bytes, packet_bytes: int) -> Iterator[Tensor]:
    """The samples of each packet. An empty file is one empty packet."""
    crc = zlib.crc32(content)
    for offset in range(0, max(len(content), 1), packet_bytes):
        yield modem.send(content[offset : offset + packet_bytes], offset, len(content), crc)


@dataclass
class File:
    """The packets of one file by their offsets, each the best of its copies."""

    size: int = 0
    crc: int | None = None  # packets that stand alone have none, and simply follow each other
    parts: dict[int, Packet] = field(default_factory=dict)

    def content(self) -> bytearray:
        """With zeros wherever no CRC vouches for the bytes."""
        content = bytearray(self.size)
        for offset, packet in self.parts.items():
            if packet.ok:
                content[offset : offset + len(packet.payload)] = packet.payload
        return content

    def missing(self) -> list[range]:
        return _gaps(self.size, {k: p for k, p in self.parts.items() if p.ok})

    def unheard(self) -> list[range]:
        """The bytes of which not even a header came."""
        return _gaps(self.size, self.parts)

    @property
    def has_any(self) -> bool:
        return any(packet.ok for packet in self.parts.values())

    @property
    def is_whole(self) -> bool:
        is_right = self.crc is None or zlib.crc32(self.content()) == self.crc
        return is_right and not self.missing() and self.has_any


def files_in(packets: Sequence[Packet], sent: bytes | None = None) -> list[File]:
    """The `sent` one first, then whole ones, then those with any good packet, each in order.

    A file that was sent in a loop fills its own gaps.
    """
    files: dict[tuple[int, int], File] = {}
    for packet in packets:
        if (header := packet.header) is None:
            continue
        key = header.file_bytes, header.file_crc
        file = files.setdefault(key, File(*key) if header.file_bytes else File())
        offset = header.offset if header.file_bytes else file.size
        file.size += 0 if header.file_bytes else header.length
        if packet.ok or offset not in file.parts:
            file.parts[offset] = packet
    wanted = None if sent is None else zlib.crc32(sent)
    return sorted(
        files.values(),
        key=lambda own: (not own.has_any, sent is not None and own.crc != wanted, not own.is_whole),
    )


def _gaps(size: int, parts: dict[int, Packet]) -> list[range]:
    gaps, covered = [], 0
    for offset, packet in sorted(parts.items()):
        assert packet.header is not None
        gaps.append(range(covered, offset))
        covered = max(covered, offset + packet.header.length)
    return [gap for gap in [*gaps, range(covered, size)] if gap]


def parts_of(sent: bytes, packets: Sequence[Packet]) -> list[tuple[Packet, Header, bytes]]:
    """The packets of that file that lie whole in the recording, with what each one carried."""
    key, headed = (len(sent), zlib.crc32(sent)), [(p, p.header) for p in packets if p.header]
    own = [(p, header) for p, header in headed if (header.file_bytes, header.file_crc) == key]
    if headed and not own:
        raise InputError(
            f"sent: the recording's packets are of another file, of {headed[0][1].file_bytes:,} "
            f"bytes, and this one has {len(sent):,}; name the folder that afdm-send wrote for them"
        )
    return [(p, h, sent[h.offset : h.offset + h.length]) for p, h in own if p.status != CUT_SHORT]


def errors_against(
    sent: bytes, packets: Sequence[Packet], packet_bytes: int | None, samples: int
) -> Counts:
    """A packet counts as a frame. Of a lost one, half the bits count as wrong, as guesses are.

    Lost are those that the offsets skip, and those for which the recording's ends have room.
    """
    parts, counts = parts_of(sent, packets), Counts()
    size = packet_bytes or max((header.length for _, header, _ in parts), default=len(sent)) or 1
    sizes = [min(size, len(sent) - offset) for offset in range(0, len(sent), size)]
    numbers, lost = [header.offset // size for _, header, _ in parts], list[int]()
    for one, later in pairwise(numbers):  # which starts again in a loop
        lost += sizes[one + 1 : later] if later > one else sizes[one + 1 :] + sizes[:later]
    if parts:
        each = max(packet.stop - packet.start for packet, _, _ in parts)
        lost += sizes[: numbers[0]][::-1][: parts[0][0].start // each]
        lost += sizes[numbers[-1] + 1 :][: max(0, samples - parts[-1][0].stop) // each]
    headless = sum(p.header is None and p.status != CUT_SHORT for p in packets)
    lost += sizes[:1] * (headless - len(lost))
    sizes_and_errors = [(length, 4 * length) for length in lost]
    for packet, _, true in parts:
        heard = np.frombuffer(packet.payload, np.uint8)
        wrong = np.bitwise_count(heard ^ np.frombuffer(true, np.uint8, len(heard))).sum()
        sizes_and_errors.append((len(true), int(wrong) + 4 * (len(true) - len(heard))))
    for length, errors in sizes_and_errors:
        counts += Counts(1, 8 * length, errors, int(errors > 0), errors**2)
    return counts


def mean_snr_db(packets: Sequence[Packet]) -> float:
    """Their mean signal over their mean noise, as the SNR of a fading channel is defined."""
    powers = np.array([abs(complex(packet.lock.gain)) ** -2 for packet in packets])
    noise = powers @ [10 ** (-packet.snr_db / 10) for packet in packets]
    return round(10 * math.log10(powers.sum() / noise), 1)
