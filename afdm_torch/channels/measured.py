"""A channel model that replays measured or ray-traced channels."""

import copy
import hashlib
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np
import torch

from afdm_torch.channels import pulse
from afdm_torch.channels.arrays import MAX_RX, MAX_STREAMS, Arrays
from afdm_torch.channels.profiles import Profile
from afdm_torch.channels.replay import Replay
from afdm_torch.channels.taps import Taps
from afdm_torch.readers import doubts
from afdm_torch.readers.axes import pooling
from afdm_torch.readers.channel_arrays import Channels, Units, channels_of
from afdm_torch.readers.doubts import ChannelFileWarning as ChannelFileWarning
from afdm_torch.readers.variables import read_variables
from afdm_torch.seeding import Split, checked_shares
from afdm_torch.support import checks, units
from afdm_torch.support.checks import InputError

# Of the frames' powers in dB. A single Rayleigh path, the worst fading, has 5.6.
_MOST_DEVIATION_DB = 8


class MeasuredTaps(Profile):
    """Taps, path gains with their delays, or frequency responses, from a file of arrays.

    The file's frames are cut, in order, into blocks for training, validation and comparison.
    Each block is scaled to unit mean power by one factor, and sampled with replacement. Pairs of
    antennas stay together, and keep their relative powers.

    Args:
        axes: a name for each axis of the gains, such as `frame`, `delay` and `time`. Without
            `time`, each frame's channel is constant. Without `frame`, the recording is cut into
            frames of n samples. Needed unless the shape tells.
        variable: the gains' name, if the file holds several arrays.
        max_doppler: in subcarrier spacings. Needed if the gains vary along a time axis.
        shares: the relative sizes of the blocks for training, validation and comparison.
        prefix: if given, taps that reach past it are refused.
        subcarrier_spacing_khz: needed for seconds and hertz. The sample rate is n spacings.
        delay_variable, doppler_variable: an array or a file with a value for each path, or false
            for none. Default: the array with a name such as `tau`, `delay` or `doppler`.
        delay_unit: `s`, `ms`, `us`, `ns` or `samples`. Default: the name's ending, else `s`.
        snapshot_rate_hz: of the time axis, if it is not the link's sample rate.
        from_first_arrival: whether to move each frame's first path into sample 0.
        normalize_frames: whether to scale each frame to unit power, which removes path loss and
            also fading.
        carrier_ghz: gives passband gains the phase that their delays have at this carrier. 0
            confirms that they have it already.

    Attributes:
        fingerprint: a hash of the channels, which changes when they do.
        block_sizes: the frames for training, validation and comparison.
        note: what was understood of the file, in words.
    """

    _chosen: np.ndarray | None = None

    def __init__(
        self,
        n: int,
        file: str | Path,
        axes: Sequence[str] | None = None,
        variable: str | None = None,
        max_doppler: float | None = None,
        shares: Sequence[float] = (0.7, 0.1, 0.2),
        prefix: int | None = None,
        subcarrier_spacing_khz: float | None = None,
        delay_variable: str | bool | None = None,
        doppler_variable: str | bool | None = None,
        delay_unit: str | None = None,
        snapshot_rate_hz: float | None = None,
        from_first_arrival: bool = False,
        normalize_frames: bool = False,
        carrier_ghz: float | None = None,
    ) -> None:
        self.n = checks.whole("n", n, 1, checks.MAX_N)
        self.file = doubts.named_file("file", file, "scenario.channel.file=taps.npy")
        shares = checked_shares(shares)
        spacing, rate = subcarrier_spacing_khz, snapshot_rate_hz
        given = Units(
            self.n,
            None if spacing is None else units.spacing_hz(spacing),
            None if rate is None else checks.positive("snapshot_rate_hz", rate),
            delay_unit,
            None
            if carrier_ghz is None
            else 1e9 * checks.number("carrier_ghz", carrier_ghz, 0, 1e3),
        )
        companions = _name(delay_variable), _name(doppler_variable)
        with doubts.about(self.file):
            found = read_variables(
                self.file, None if variable is None else str(variable), *companions
            )
            channels = channels_of(found, axes, given)
            align = checks.flag("from_first_arrival", from_first_arrival)
            frames = self._frames(channels, align, prefix)
            _warn_of_path_loss(frames, checks.flag("normalize_frames", normalize_frames))
            parts = _blocks(frames, shares)
            self._blocks = [frames[part].at_unit_power(normalize_frames) for part in parts]
            self._set_dopplers(frames, max_doppler)
            _warn_of_repeats(frames, parts)
        self.max_delay, self._steps, self._compared = frames.max_delay, channels.steps, 0
        self._each_frame = normalize_frames
        self.antennas, self._axes = frames.antennas, channels.names
        self.block_sizes = tuple(map(len, self._blocks))
        if channels.in_seconds and frames.delays is not None:
            # Moving by whole samples can leave one more at another n.
            self.delay_share = (frames.delays.max() + align) / self.n
        kind = units.counted(frames.gains.shape[-2], "tap" if frames.delays is None else "path")
        self.note = (
            f"Read {self.file.name} as [{','.join(channels.names)}]: "
            f"{units.counted(len(frames), 'frame')} with {kind} and "
            f"{self.antennas[0]} x {self.antennas[1]} antennas (rx x tx).\n"
        ) + units.spreads(*frames.profile(), self.max_doppler, self.n, given.spacing)
        digest = hashlib.sha256(str(frames.gains.shape).encode())
        for block in self._blocks:
            for array in block.arrays():
                digest.update(np.ascontiguousarray(array).data)
        self.fingerprint = digest.hexdigest()

    def draw(self, batch: int, rng: np.random.Generator, split: Split = Split.TEST) -> Taps:
        chosen = self.choose(batch, rng, split, 1)[0] if self._chosen is None else self._chosen
        values = torch.from_numpy(self._blocks[split][chosen].taps())
        return Taps(values.expand(*values.shape[:-1], self.n).contiguous(), self.max_doppler)

    def use_rolloff(self, rolloff: float) -> None:
        if self._blocks[0].pulsed:
            blocks = (replace(block, rolloff=rolloff) for block in self._blocks)
            self._blocks = [block.at_unit_power(self._each_frame) for block in blocks]

    def replaying(self, chosen: np.ndarray) -> Self:
        """A copy whose `draw` takes these channels."""
        other = copy.copy(self)
        other._chosen = chosen
        return other

    def choose(self, batch: int, rng: np.random.Generator, split: Split, users: int) -> np.ndarray:
        """The numbers of each user's channels. In no frame do two users have the same."""
        block, use = self._blocks[split], ("training", "validation", "comparison")[split]
        if not len(block):
            raise InputError(f"{self.file}: shares leaves no frames for {use}; raise its share")
        if len(block) < users:
            raise InputError(
                f"{self.file}: {users} users need a channel each, and shares leaves {len(block)} "
                f"for {use}; save more frames, or give each user a file of its own"
            )
        if split == Split.TEST:
            if self._compared <= len(block) < self._compared + batch:
                with doubts.about(self.file):
                    doubts.warn(
                        f"more frames are drawn than the {len(block)} channels kept for "
                        "comparison. Error rates and their intervals hold for these channels "
                        "only, not for the place where they were recorded"
                    )
            self._compared += batch
        if users == 1:
            return rng.integers(len(block), size=batch)[None]
        return np.stack([rng.choice(len(block), users, False) for _ in range(batch)], 1)

    def check_arrays(self, arrays: Arrays) -> None:
        rx, tx = self.antennas
        if (rx, tx) == (arrays.rx, arrays.tx):
            arrays.refuse_correlation(f"{self.file} holds the channel of every pair of antennas")
            return
        advice = f"set rx_antennas={rx} and tx_antennas={tx}"
        if rx > MAX_RX or tx > MAX_STREAMS:
            advice = f"save at most {MAX_RX} x {MAX_STREAMS}"
        # Other frames in place of the missing pairs would add diversity that nobody measured.
        other = "save every pair, on axes named rx and tx" if rx == tx == 1 else pooling(self._axes)
        raise InputError(
            f"{self.file} holds {rx} x {tx} antennas (rx x tx), and the scenario has {arrays.rx} x "
            f"{arrays.tx}; {advice}, or {other}"
        )

    def max_delay_at(self, n: int) -> int | None:
        return super().max_delay_at(n) if n <= self._steps else None

    def _frames(self, channels: Channels, align: bool, prefix: int | None) -> Replay:
        def pairs(array: np.ndarray) -> np.ndarray:
            return array[:, 0, 0] if channels.gains.shape[1:3] == (1, 1) else array

        gains = pairs(channels.gains)
        if channels.delays is None:
            heard = np.flatnonzero(channels.gains.any(axis=(0, 1, 2, 4)))
            first, last = int(heard[0]) * align, int(heard[-1])
            self._check_fits(last - first, prefix, f"index {last} of the delay axis is not zero")
            return Replay(self.n, last - first, gains[..., first : last + 1, :])
        covered = channels.gains.any(axis=(1, 2, 3, 4))
        if not covered.all():
            count = f"{len(gains) - covered.sum()} of its {len(gains)} frames"
            doubts.warn(f"{count} have no path, and are left out")
        delays = pairs(channels.delays)[covered, ..., 0]
        within = tuple(range(1, delays.ndim))  # a receiver synchronises once for all antennas
        early = delays - np.floor(np.nanmin(delays, axis=within, keepdims=True))
        saved = np.nanmax(delays) - np.nanmax(early)
        delays = np.nan_to_num(early if align else delays)
        last, place = pulse.max_delay(delays), f"a path arrives after {delays.max():.6g} samples"
        if last != delays.max():
            place += f", or {last:.6g} with the pulse that delays between samples need"
        advice = "; check delay_unit and subcarrier_spacing_khz"
        if saved >= 2 and not align:
            advice = "set from_first_arrival=true, as a receiver synchronises"
            doubts.warn(f"time of flight adds {saved:.3g} samples of delay; {advice}")
            advice = f"; {advice}"
        self._check_fits(min(last, 10**15), prefix, place, advice)
        dopplers = None if channels.dopplers is None else pairs(channels.dopplers)[covered, ..., 0]
        return Replay(self.n, last, gains[covered], delays, dopplers, last != delays.max())

    def _check_fits(self, last: int, prefix: int | None, place: str, advice: str = "") -> None:
        try:
            checks.delay_fits(self.n, last)
            advice = ""
            if prefix is not None:
                checks.prefix_covers(checks.whole("prefix", prefix), last)
        except InputError as error:
            raise InputError(f"{place}: {error}{advice}") from None

    def _set_dopplers(self, frames: Replay, given: float | None) -> None:
        if given is not None:
            given = checks.number("max_doppler (in subcarrier spacings)", given, 0, self.n / 2)
        if frames.dopplers is not None:
            largest = float(abs(frames.dopplers).max())
            if given is not None and given < largest - 1e-3:
                raise InputError(f"a path has a Doppler of {largest:.4g}; unset max_doppler")
            self.max_doppler = max(largest, given or 0)
            self.fractional = bool((frames.dopplers % 1).any())
            return
        seen = _rms_doppler(max(self._blocks, key=len).gains, self.n)
        if given is None and any((b.gains != b.gains[..., :1]).any() for b in self._blocks):
            raise InputError(
                "the taps vary within a frame, so set max_doppler: the largest Doppler in "
                f"subcarrier spacings, which tunes AFDM (their RMS Doppler is {seen:.3g}). For a "
                f"Jakes spectrum, that makes max_doppler={min(2**0.5 * seen, self.n / 2):.3g}"
            )
        self.max_doppler, self.fractional = given or 0.0, bool(given)
        if seen > 1.05 * self.max_doppler + 0.01:
            doubts.warn(
                f"the taps' RMS Doppler is {seen:.3g} subcarrier spacings, above max_doppler = "
                f"{given:g}. Unless they are noisy, check max_doppler, axes and snapshot_rate_hz"
            )


def _warn_of_path_loss(frames: Replay, normalized: bool) -> None:
    peaks = abs(frames.gains[..., 0]).reshape(len(frames), -1).max(1)
    decibels = 20 * np.log10(peaks[peaks > 0], dtype=np.float64)
    if not normalized and len(decibels) >= 20 and decibels.std() > _MOST_DEVIATION_DB:
        doubts.warn(
            f"the frames' powers deviate by {decibels.std():.0f} dB, more than fading "
            "explains, so the weakest decide the error rate. If that is path loss, set "
            "normalize_frames=true, which also removes the fading of a frame's power"
        )


def _warn_of_repeats(frames: Replay, parts: list[slice]) -> None:
    first_seen: dict[bytes, tuple[int, int]] = {}
    arrays = frames.arrays()
    for owner, part in enumerate(parts):
        for index in range(part.start, part.stop):
            key = hashlib.sha256(b"".join(one[index].tobytes() for one in arrays)).digest()
            earlier, earlier_owner = first_seen.setdefault(key, (index, owner))
            if earlier_owner != owner and earlier != index and frames.gains[index].any():
                doubts.warn(
                    f"frames {earlier} and {index} (counting from 0) are equal, so a trained "
                    "receiver can be tested on channels that it has seen. Remove the repeats"
                )
                return


def _name(setting: object) -> str | bool | None:
    if setting is None or setting is True:
        return None
    return False if setting is False else str(setting)


def _blocks(frames: Replay, shares: list[float]) -> list[slice]:
    """Consecutive frames stay together, since neighbours in a recording resemble each other."""
    wanted = np.array(shares) > 0
    if len(frames) == 1:  # a fixed channel, the same for every use
        return [slice(0, int(size)) for size in wanted]
    if len(frames) < wanted.sum():
        raise InputError(
            f"{len(frames)} frames are too few to split; save more, or set shares=[0,0,1] to use "
            "them all for comparison"
        )
    edges = np.round(np.cumsum(shares) / sum(shares) * len(frames)).astype(int)
    sizes = np.maximum(np.diff(edges, prepend=0), wanted)
    sizes[sizes.argmax()] -= sizes.sum() - len(frames)
    parts = [slice(end - size, end) for end, size in zip(sizes.cumsum(), sizes, strict=True)]
    for part in parts:
        if part.stop > part.start and not frames.gains[part].any():
            raise InputError(f"frames {part.start} to {part.stop - 1} are all zeros; remove them")
    return parts


def _rms_doppler(block: np.ndarray, n: int) -> float:
    """In subcarrier spacings, from the change between samples: `|Δh| = 2 |h| sin(πν/n)`."""
    if block.shape[-1] == 1:
        return 0.0
    some = block[:: max(1, block.size // 2**22)]
    power = float(np.mean(abs(some) ** 2))
    change = float(np.mean(abs(np.diff(some)) ** 2))
    return n / math.pi * math.asin(min(1, math.sqrt(change / power) / 2)) if power else 0.0
