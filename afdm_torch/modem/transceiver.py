"""From a payload to a packet's samples, and from a recording to its packets."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from afdm_torch.link import Link
from afdm_torch.modem import packets
from afdm_torch.modem.air import Air
from afdm_torch.modem.baseband import Baseband, mixed
from afdm_torch.modem.decoding import FrameDecoder
from afdm_torch.modem.packets import Header
from afdm_torch.modem.search import search
from afdm_torch.modem.sync import Cut, Lock, Synchroniser
from afdm_torch.readers.recordings import Recording
from afdm_torch.receivers import batches
from afdm_torch.receivers.contract import Adapter, Observation
from afdm_torch.receivers.feed import check_pilot
from afdm_torch.scenario import Scenario
from afdm_torch.support import checks
from afdm_torch.support.checks import InputError
from afdm_torch.support.modules import sharing_copy

LEVEL = 0.2  # the RMS of the sent samples. Their peaks then fit a converter's range of ±1.
OK, DAMAGED, CUT_SHORT, NO_HEADER = "ok", "damaged", "cut short", "no header"
OTHER_CODE, NEWER = "another code", "a newer format"
_SEARCHED_SAMPLES = 2**21  # at a time
_SYMBOLS_PER_BATCH = 2**17


@dataclass(frozen=True)
class Packet:
    """A packet that was found.

    Attributes:
        payload: if it is not `ok`, what was made of it, which may be nothing.
        start, stop: in the received samples, those of the first and behind the last one sent.
        carrier_offset_hz: it includes the paths' mean Doppler.
        snr_db: of the preamble after the matched filter. Any distortion counts as noise.
        status: ok, damaged, cut short, no header, another code, or a newer format.
    """

    payload: bytes = field(repr=False)
    start: int
    stop: int
    carrier_offset_hz: float
    snr_db: float
    status: str
    header: Header | None = field(default=None, repr=False)
    lock: Any = field(default=None, repr=False, compare=False)

    @property
    def ok(self) -> bool:
        """Whether its CRC holds."""
        return self.status == OK


class Transceiver:
    """All that the modem does, on a link of `on_air(scenario)`, which may have learned parts."""

    def __init__(self, scenario: Scenario, link: Link, receiver: nn.Module | None = None) -> None:
        check_pilot(link)
        self.air = Air(scenario, link)
        self.link, self.sample_rate = self.air.link.eval(), self.air.sample_rate
        self.decoder = FrameDecoder(receiver, self.link)
        if link.code is None:
            self.link.use_code(self.decoder.default_code(link, 1 / 2))
        if self.link.turbo_rounds:
            Adapter(self.decoder.receiver).require_priors()
        self.synchroniser = Synchroniser(self.air)
        rate = self.link.message_bits / link.codeword_bits
        self._rate, self._header_link = round(255 * rate), sharing_copy(self.link)
        header_rate = min(packets.HEADER_RATE, max(rate, 1 / 5))
        self._header_link.use_code(self.decoder.default_code(link, header_rate))
        self.header_frames = math.ceil(packets.HEADER_BITS / self._header_link.message_bits)

    @torch.no_grad()
    def send(self, payload: bytes, *place: int) -> Tensor:
        """`place` is its offset in a file, and that file's size and CRC-32."""
        if not isinstance(payload, bytes | bytearray | memoryview):
            raise InputError(
                f"payload must be bytes (got {type(payload).__name__}); for text, use .encode()"
            )
        payload = bytes(payload)
        checks.whole("a packet's length in bytes", len(payload), 0, packets.MOST_BYTES)
        header, air = Header(self._rate, len(payload), *place), self.air
        samples = LEVEL * air.pulse.shape(self.unshaped(header, payload))
        if not air.carrier_hz:
            return samples
        on_carrier = mixed(samples.numpy(), air.carrier_hz / air.sample_rate)
        return torch.from_numpy(on_carrier.real).to(torch.complex64)

    @torch.no_grad()
    def unshaped(self, header: Header, payload: bytes) -> Tensor:
        """A packet's samples at the link's rate."""
        parts = [self.air.preamble.samples]
        for link, bits in (
            (self._header_link, header.bits(self._header_link.message_bits)),
            (self.link, header.payload_bits(payload, self.link.message_bits)),
        ):
            parts.append(link.modulate(link.symbols_of(bits)[1]).flatten().to(torch.complex64))
        return torch.cat(parts)

    def baseband(
        self, recording: Recording, rate_hz: float | None = None, centre_hz: float = 0.0
    ) -> Baseband:
        rate_hz = rate_hz or recording.rate_hz or self.sample_rate
        centre_hz += self.air.carrier_hz or 0
        return Baseband(recording, rate_hz, self.sample_rate, centre_hz)

    def packets_in(
        self, source: Baseband, on_progress: Callable[[int], object] = lambda _: None
    ) -> Iterator[Packet]:
        """Block by block. `on_progress` is told how many of the source's samples each one had."""
        factor, last = self.air.pulse.oversampling, -math.inf
        size, chirp = _SEARCHED_SAMPLES // factor, len(self.air.preamble.chirp)
        # An offset can move the first peak to before the recording's start.
        for first in range(-chirp, end := source.count // factor, size):
            stop = min(first + size, end)
            if lock := self.synchroniser.lock(source, search(self.air, source, first, stop)):
                lock = lock.take(lock.start.argsort())
                is_new = lock.start.diff(prepend=lock.start.new_tensor([last])) > chirp
                last = float(lock.start[-1])
                yield from self.decoded(source, lock.take(is_new)) if is_new.any() else ()
            on_progress((stop - max(first, 0)) * factor)

    def decoded(self, source: Baseband, lock: Lock) -> list[Packet]:
        """The packets whose preambles gave this lock."""
        air, factor = self.air, self.air.pulse.oversampling
        counts = torch.full((len(lock.start),), self.header_frames)
        headers = list(map(Header.read, self._messages(source, lock, 0, counts, self._header_link)))
        wanted = torch.tensor([self.frames_in(header) for header in headers])
        body = lock.start + len(air.preamble.samples) + self.header_frames * air.frame
        room = (source.count / factor - body - air.mean_delay) / air.frame
        counts = wanted.minimum(room.ceil().long()).clamp_min(0)
        messages = self._messages(source, lock, self.header_frames, counts, self.link)
        # A path of the mean delay counts as the packet's time.
        ends = torch.stack(
            [lock.start - air.pulse.span, body + wanted * air.frame + air.pulse.span]
        )
        ends = ((ends + air.mean_delay) * factor / float(source.ratio)).round().clamp_min(0).long()
        found = []
        for k, (header, message) in enumerate(zip(headers, messages, strict=True)):
            payload, status = self._judged(header, message)
            status = CUT_SHORT if status in (DAMAGED, NO_HEADER) and room[k] < wanted[k] else status
            offset, snr_db = float(lock.offset[k]) * air.link_rate, -10 * lock.noise_var[k].log10()
            own = offset, float(snr_db), status, header, lock.take(torch.tensor([k]))
            found.append(Packet(payload, int(ends[0, k]), int(ends[1, k]), *own))
        return found

    def frames_of(self, source: Baseband, packet: Packet, most: int | None = None) -> Observation:
        """The frames of a packet's payload, as the receiver was handed them."""
        count = torch.tensor([self.frames_in(packet.header)]).clamp(max=most or 2**62)
        cuts = self.synchroniser.frames(source, packet.lock, self.header_frames, count)
        y = torch.cat([cut.y for cut in cuts])
        return Observation(y, packet.lock.noise_var.expand(len(y)), layout=self.link.layout)

    def frames_in(self, header: Header | None) -> int:
        """Those of its payload, or 0 if this modem cannot read it."""
        if header is None or (header.version, header.rate) != (packets.VERSION, self._rate):
            return 0
        return header.frames(self.link.message_bits)

    def _judged(self, header: Header | None, message: Tensor) -> tuple[bytes, str]:
        if header is None:
            return b"", NO_HEADER
        if not self.frames_in(header):
            return b"", OTHER_CODE if header.version == packets.VERSION else NEWER
        payload, holds = header.read_payload(message)
        return payload, OK if holds else DAMAGED

    @torch.no_grad()
    def _messages(
        self, source: Baseband, lock: Lock, first: int, counts: Tensor, link: Link
    ) -> tuple[Tensor, ...]:
        """The decoded bits of so many frames of each packet."""
        owners, bits = [counts[:0]], [torch.zeros(0, link.message_bits, dtype=torch.bool)]
        cuts = self.synchroniser.frames(source, lock, first, counts)
        for packet, y in _in_batches(cuts, max(1, _SYMBOLS_PER_BATCH // self.air.n)):
            owners.append(packet)
            seen = Observation(y, lock.noise_var[packet], layout=link.layout)
            bits.append(self.decoder(seen, link))
        return torch.cat(bits)[torch.cat(owners).argsort(stable=True)].split(counts.tolist())


def _in_batches(cuts: Iterable[Cut], size: int) -> Iterator[Cut]:
    waiting: list[Cut] = []
    for cut in cuts:
        waiting.append(cut)
        while sum(len(own.y) for own in waiting) >= size:
            whole = batches.joined(waiting)
            yield Cut(whole.packet[:size], whole.y[:size])
            waiting = [Cut(whole.packet[size:], whole.y[size:])]
    if any(len(own.y) for own in waiting):
        yield batches.joined(waiting)
