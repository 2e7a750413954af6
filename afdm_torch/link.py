"""The transmitter and the channel joined: the one source of frames for training and comparison."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from afdm_torch.channels.checking import check_frame_length, check_own_models
from afdm_torch.channels.ltv import LTVChannel
from afdm_torch.channels.profiles import Profile
from afdm_torch.channels.taps import Taps
from afdm_torch.coding.ldpc import LDPC
from afdm_torch.constellations.constellation import Constellation
from afdm_torch.frames import Draw, Frames, Transmission
from afdm_torch.hardware.amplifiers import Amplifier
from afdm_torch.hardware.oscillator import warn_of_offsets
from afdm_torch.hardware.stages import Stages, stream
from afdm_torch.operators.base import mean_energy
from afdm_torch.operators.consistency import check_waveform
from afdm_torch.operators.effective import EffectiveChannel
from afdm_torch.seeding import Split, batch_rng, complex_normal, peek
from afdm_torch.support import checks, modes
from afdm_torch.support.errors import warn
from afdm_torch.support.modules import evaluating, sharing_copy
from afdm_torch.waveforms.base import Waveform
from afdm_torch.waveforms.daft import AFDM, whole_doppler
from afdm_torch.waveforms.layout import Layout
from afdm_torch.waveforms.shaping import Pulse

_PROBE_SYMBOLS = 2**16  # more measure the stages' powers better, and slow every link's start
_POWER_TOLERANCE_DB = 0.1


class Code(Protocol):
    """A block code with one codeword per frame and user."""

    message_bits: int

    def encode(self, message: Tensor) -> Tensor:
        """Bool `[batch, message_bits]` to bool `[batch, coded bits]`."""

    def decode(self, llr: Tensor) -> Tensor:
        """LLRs `[batch, coded bits]` to bool `[batch, message_bits]`."""


class Link(nn.Module):
    """The whole chain, from the bits to what a detector is given.

        bits → code → constellation → pilots → precoder → waveform → transmitter stages
             → channel → noise → receiver stages → demodulation

    Frames follow the module's device, and are complex128 after `.double()`. Random numbers are
    drawn on the CPU, so a seed gives the same frames everywhere. The channel says how many
    antennas and users there are. Each antenna has the precoder and the stages to itself.

    With a `pulse`, the transmitter's amplifiers work on the signal that it shapes. The channel's
    taps include both filters, so the channel should be `behind` the same rolloff.

    >>> from afdm_torch.channels import GridPaths
    >>> link = Link(AFDM.for_channel(64, 2, 3), Constellation("qpsk"), GridPaths(2, 3))
    >>> link(batch=5, snr_db=10, seed=0).y.shape
    torch.Size([5, 64])
    """

    _precision: Tensor
    pulse: Pulse | None = None
    # A link that replays a recording has only so many frames to compare on, and its own noise.
    test_frames: float = math.inf
    highest_snr_db = math.inf

    def __init__(
        self,
        waveform: Waveform,
        constellation: Constellation,
        channel: Profile,
        pilots: Layout | None = None,
        code: Code | None = None,
        precoder: nn.Module | None = None,
        transmitter: Mapping[str, nn.Module] | None = None,
        receiver: Mapping[str, nn.Module] | None = None,
        pulse: Pulse | None = None,
    ) -> None:
        super().__init__()
        for part, kind in (
            (waveform, Waveform),
            (constellation, Constellation),
            (channel, Profile),
        ):
            checks.instance(kind.__name__.lower(), part, kind)
        check_frame_length(channel, waveform.n)
        checks.delay_fits(waveform.n, channel.max_delay)
        checks.prefix_covers(waveform.prefix, channel.max_delay)
        if pilots is not None and pilots.waveform is not waveform:
            raise checks.InputError("pilots must be laid out for this link's waveform")
        if pilots is not None and pilots.streams != channel.antennas[1]:
            raise checks.InputError(
                f"the channel has {channel.antennas[1]} transmit antennas, so pilots must be laid "
                f"out with streams={channel.antennas[1]} (got {pilots.streams})"
            )
        if precoder is not None and pilots is not None and pilots.blocks is not None:
            raise checks.InputError(
                "a precoder would spread the users' blocks of chirps; set access=antennas"
            )
        if isinstance(waveform, AFDM):
            waveform.warn_if_paths_can_collide(
                channel.max_delay, whole_doppler(channel.max_doppler)
            )
        if precoder is not None:
            waveform = waveform.precoded(precoder)
        if pilots is not None:
            pilots = sharing_copy(pilots)
            pilots.waveform = waveform
            # A stage may shift the frequency by any amount.
            pilots.fractional = bool(channel.fractional or transmitter or receiver)
        self.waveform, self.constellation, self.channel = waveform, constellation, channel
        self.layout = pilots
        self.use_code(code)
        self.transmitter = Stages("transmitter", transmitter)
        self.pulse = Pulse.of(pulse)
        for stage in self.transmitter.values():
            if self.pulse is not None and isinstance(stage, Amplifier):
                stage.use_pulse(self.pulse)
        self.propagate = LTVChannel(waveform.n)
        self.receiver = Stages("receiver", receiver)
        self.register_buffer("_precision", torch.empty(0), persistent=False)
        with evaluating(waveform):
            check_waveform(waveform, channel.max_delay, _device_of(waveform))
        with torch.no_grad():
            self.calibrate()

    def use_code(self, code: Code | None) -> None:
        if isinstance(code, LDPC) and code.length != self.codeword_bits:
            raise checks.InputError(
                f"the code's length must be the {self.codeword_bits} bits that a user sends in a "
                f"frame (got {code.length})"
            )
        self.code = code

    @property
    def precoder(self) -> nn.Module | None:
        return None if self.waveform.precoder is None else self.waveform.precoder.own

    @property
    def pilots(self) -> Layout | None:
        return self.layout if self.layout is not None and self.layout.has_pilot else None

    @property
    def users(self) -> int:
        return self.channel.users

    @property
    def turbo_rounds(self) -> int:
        """How often the decoder's output goes back to the receiver. A user's code need not say."""
        return getattr(self.code, "rounds", 0)

    @property
    def symbols_per_frame(self) -> int:
        """On the side with more antennas."""
        return max(self.channel.antennas) * self.waveform.n

    @property
    def has_stages(self) -> bool:
        return bool(self.transmitter or self.receiver)

    @property
    def data_symbols(self) -> int:
        whole = self.channel.antennas[1] * self.waveform.n
        return whole if self.layout is None else len(self.layout.data)

    @property
    def codeword_bits(self) -> int:
        """The bits on one user's data symbols."""
        return self.data_symbols * self.constellation.bits_per_symbol // self.users

    @property
    def message_bits(self) -> int:
        """The information bits in one frame."""
        return self.users * (self.codeword_bits if self.code is None else self.code.message_bits)

    @property
    def bits_per_sample(self) -> float:
        """Information bits per transmitted sample, counting prefix, pilot, guards and code."""
        return self.message_bits / (self.waveform.prefix + self.waveform.n)

    def ebn0_db(self, snr_db: float) -> float:
        """`snr_db + 10 log10(a frame's energy / its message bits)`, with prefix and pilot."""
        # Each stream arrives with 1/tx of the power, unless users take turns on the chirps.
        tx, layout = self.channel.antennas[1], self.layout
        energy = self.data_symbols / tx
        if layout is not None:
            with torch.no_grad():
                energy = (energy * float(layout.amplitude) ** 2 + layout.energy) * layout.users
        return snr_db + 10 * math.log10(energy * (1 + self._prefix_share()) / self.message_bits)

    @torch.no_grad()
    @modes.full_precision
    def _prefix_share(self) -> float:
        """The prefix's mean energy over the frame's. A pilot need not be spread evenly in time."""
        waveform, tx = self.waveform, self.channel.antennas[1]
        n, prefix = waveform.n, waveform.prefix
        if not prefix or self._precision.is_meta:
            return prefix / n
        # A frame is its mean, which holds the pilot, plus uncorrelated symbols about that mean.
        centre = self.constellation.points.mean().to(torch.complex128)
        mean = self.modulate(centre.expand(1, self.data_symbols)).abs().square()
        variances = mean.new_full((tx * n,), 1 - float(centre.abs()) ** 2)
        if self.layout is not None:
            data = torch.zeros_like(variances).index_fill(0, self.layout.data, 1)
            variances = variances * data * self.layout.amplitude**2
        spread = variances.sum() * prefix / n
        if self.layout is not None and not (waveform.is_plain and waveform.interleave == 1):
            times, per_symbol = torch.arange(n, device=mean.device), variances.view(tx, n).sum(0)
            parts = times[-prefix:, None].split(max(1, checks.VALUES_PER_PASS // n))
            rows = (waveform.to_symbols((part == times).to(centre.dtype)) for part in parts)
            spread = torch.stack([(row.abs().square() @ per_symbol).sum() for row in rows]).sum()
        share = float(
            (mean[:, :prefix].sum() + spread) / (mean[:, prefix:].sum() + variances.sum())
        )
        # Rounding must not move the points of a stored run.
        return prefix / n if abs(share - prefix / n) < 1e-6 else share

    @modes.full_precision
    def forward(
        self,
        batch: int,
        snr_db: float | Tensor,
        seed: int | np.random.Generator | None = None,
        training: bool = False,
    ) -> Frames:
        """Draw frames at one SNR or at `[batch]` SNRs. Without a seed, torch's state gives one.

        Frames for `training` share no random numbers or measured channels with the others.
        """
        split = Split.TRAIN if training else Split.TEST
        if seed is None:
            seed = int(torch.randint(2**62, (), device="cpu"))
        if not isinstance(seed, np.random.Generator):
            seed = batch_rng(checks.whole("seed", seed), split, 0)
        return self.transmit(self.draw(batch, seed, split)).at(snr_db)

    @modes.full_precision
    def draw(self, batch: int, rng: np.random.Generator, split: Split = Split.TEST) -> Draw:
        batch, n = checks.whole("batch", batch, 1), self.waveform.n
        device, double = self._precision.device, self._precision.dtype == torch.float64
        dtype = torch.complex128 if double else torch.complex64
        rx, tx = self.channel.antennas
        count = batch * tx * n * self.constellation.bits_per_symbol
        bits = np.unpackbits(rng.integers(256, size=-(-count // 8), dtype=np.uint8), count=count)
        noise = complex_normal(rng, batch, rx * n)
        taps = self.channel.draw(batch, rng, split).to(device, dtype).taps(n).values
        if Taps(taps).antennas != (rx, tx):
            raise checks.InputError(
                f"the channel drew {Taps(taps).antennas} antennas and declares {(rx, tx)}; "
                "set its attribute `antennas`"
            )
        return Draw(
            torch.from_numpy(bits.view(np.bool_)).view(batch, -1).to(device),
            # The model's Doppler bound, so that no detector's method depends on the batch.
            Taps(taps, self.channel.max_doppler),
            noise.to(device, dtype),
            peek(rng),
            split,
        )

    def test_draw(self, seed: int, index: int, frames: range) -> Draw:
        """The comparison's batch of this number, which holds the frames of these."""
        return self.draw(len(frames), batch_rng(seed, Split.TEST, index))

    @modes.full_precision
    def transmit(self, draw: Draw, ideal_hardware: bool = False) -> Transmission:
        """With `ideal_hardware`, the same frames pass none of the stages."""
        message, batch = draw.bits[:, : self.message_bits], len(draw.bits)
        bits, x = self.symbols_of(message)
        sent = modulated = self.modulate(x := x.to(draw.noise.dtype))
        if not ideal_hardware:
            own = {"split": draw.split, "antennas": self.channel.antennas[1]}
            sent = self.transmitter(sent, self.waveform.prefix, draw.key, **own)
        arrived = self.propagate(sent.unflatten(0, (batch, -1)), draw.taps).flatten(0, 1)
        y = self.waveform.demodulate(arrived).reshape(batch, -1)
        h = EffectiveChannel(self.waveform, draw.taps)
        keys = torch.arange(batch, device=y.device) + draw.key // 2
        clean = Frames(bits, x, y, h, y.real.new_zeros(batch), draw.taps, message, keys)
        if self.pilots is not None and self.has_stages and not ideal_hardware:
            clean.sent_gains, clean.heard_gains = (
                stages.gains(samples, self.waveform.prefix, draw.key).unflatten(0, (batch, -1))
                for stages, samples in ((self.transmitter, modulated), (self.receiver, arrived))
            )
        if self.receiver and not ideal_hardware:
            return Transmission(clean, functools.partial(self._through_receiver, arrived, draw))
        # Demodulation is linear, so signal and noise need pass it only once for all SNRs.
        noise = self.waveform.to_symbols(draw.noise.view(-1, self.waveform.n)).reshape(batch, -1)
        return Transmission(clean, functools.partial(_plus_noise, y, noise))

    def symbols_of(self, message: Tensor) -> tuple[Tensor, Tensor]:
        """The bits on each data symbol, and those symbols."""
        bits = message if self.code is None else self._per_user(self.code.encode, message)
        bits = bits.unflatten(1, (self.data_symbols, -1))
        return bits, self.constellation(bits)

    def decode(self, llr: Tensor) -> Tensor:
        """The message bits, `[batch, message bits]`, user by user."""
        llr = llr.flatten(1)
        return llr > 0 if self.code is None else self._per_user(self.code.decode, llr)

    def _per_user(self, function: Callable[[Tensor], Tensor], values: Tensor) -> Tensor:
        return function(values.reshape(len(values) * self.users, -1)).reshape(len(values), -1)

    def modulate(self, x: Tensor) -> Tensor:
        """Data symbols to the samples that enter the transmitter's stages, an antenna to a row."""
        frames = x if self.layout is None else self.layout(x)
        return self.waveform.modulate(frames.reshape(-1, self.waveform.n))

    def _through_receiver(self, arrived: Tensor, draw: Draw, deviation: Tensor) -> Tensor:
        prefix, rx = self.waveform.prefix, self.channel.antennas[0]
        early = complex_normal(stream(draw.key, "prefix noise"), len(arrived), prefix)
        noise = torch.cat([early.to(arrived), draw.noise.view(len(arrived), -1)], 1)
        noisy = _plus_noise(arrived, noise, deviation.repeat_interleave(rx))
        heard = self.receiver(noisy, prefix, draw.key, split=draw.split, antennas=rx)
        return self.waveform.demodulate(heard).reshape(len(deviation), -1)

    def random_symbols(self, frames: int, rng: np.random.Generator) -> Tensor:
        """Uncoded data symbols, to measure the transmitter on."""
        shape = frames, self.data_symbols, self.constellation.bits_per_symbol
        bits = torch.from_numpy(rng.integers(2, size=shape, dtype=np.bool_))
        bits = bits.to(self._precision.device, self._precision.dtype)
        return self.constellation(bits)

    def _probe(self, symbols: int = _PROBE_SYMBOLS) -> Tensor:
        return self.random_symbols(
            -(-symbols // (self.channel.antennas[1] * self.waveform.n)), np.random.default_rng(0)
        )

    @modes.full_precision
    def calibrate(self, symbols: int = _PROBE_SYMBOLS) -> None:
        """Set the amplifiers' back-off and output power anew, after a change ahead of them."""
        if self.transmitter.has_amplifier:
            with evaluating(self):
                x = self._probe(symbols)
                unit = x * mean_energy(x).mean().rsqrt()
                self.transmitter.calibrate(self.modulate(unit), self.waveform.prefix)

    @torch.no_grad()
    @modes.full_precision
    def check(self) -> None:
        """Refuse, or warn of, parts of the user's that would make a curve say the wrong thing."""
        prefix = self.waveform.prefix
        if self._precision.is_meta:
            return
        check_own_models(self.channel, self.waveform.n)
        if self.pilots is not None:
            self.pilots.warn_of_limits()
            warn_of_offsets([*self.transmitter.values(), *self.receiver.values()])
        with evaluating(self):
            check_waveform(self.waveform, self.channel.max_delay, self._precision.device)
            if not self.has_stages:
                return
            self.calibrate()
            before = self.modulate(self._probe())
            after = self.transmitter.check(before, prefix)
            self.receiver.check(after, prefix)
        ratio = mean_energy(after[:, prefix:]).mean() / mean_energy(before[:, prefix:]).mean()
        if abs(gain_db := 10 * float(ratio.log10())) > _POWER_TOLERANCE_DB:
            warn(
                f"the transmitter's stages change the mean power by {gain_db:+.1f} dB, so snr_db "
                "is that much off the received SNR, unless you scale their output"
            )


def _plus_noise(signal: Tensor, noise: Tensor, deviation: Tensor) -> Tensor:
    parts = torch.view_as_real(signal.resolve_conj()), torch.view_as_real(noise.resolve_conj())
    return torch.view_as_complex(torch.addcmul(*parts, deviation[:, None, None]))


def _device_of(module: nn.Module) -> torch.device:
    tensors = [*module.parameters(), *module.buffers()]
    return tensors[0].device if tensors else torch.device("cpu")
