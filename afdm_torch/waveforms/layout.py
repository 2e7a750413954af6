"""Frames in which not every position carries data."""

from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor, nn

from afdm_torch.seeding import complex_normal
from afdm_torch.support import checks, modes
from afdm_torch.support.checks import InputError
from afdm_torch.waveforms.base import Waveform, rate_value
from afdm_torch.waveforms.daft import AFDM, doppler_reach


def null_positions(setting: object, n: int) -> list[int]:
    """From a list, in which -1 is the last, or from how many lie around n/2: OFDM's band edges."""
    if setting is None or isinstance(setting, list | tuple) and not setting:
        return []
    if isinstance(setting, int | float):
        count = checks.whole("null_symbols", setting, 0, n - 1)
        return list(range((n - count + 1) // 2, (n + count + 1) // 2))
    listed = checks.listed("null_symbols, if it is not a number,", setting)
    return sorted({checks.whole("each of null_symbols", own, -n, n - 1) % n for own in listed})


class Layout(nn.Module):
    """Where the data of each stream lies. Frames and positions go stream by stream.

    With several `users`, each gets a block of AFDM's chirps for all of its streams, and
    `Q = (l_max + 1)(2g + 1) - 1` guards part the blocks.

    Attributes:
        data: the positions that carry data, ascending.
        nulls: the positions of each stream that stay empty, ascending.
        blocks: where each user's block starts, if they have blocks.
        energy: of each stream's pilot.
        amplitude: of the data, below 1 where a pilot shares its positions.
        has_guards: whether zeros keep the data's echoes away from the pilot's.
        fractional: whether Dopplers may lie between subcarriers. A link's layout knows if not.
    """

    data: Tensor
    blocks: list[int] | None = None
    nulls: tuple[int, ...] = ()
    energy = 0.0
    has_pilot = has_guards = False
    fractional = True

    def __init__(
        self,
        waveform: Waveform,
        max_delay: int,
        max_doppler: float,
        doppler_guard: int | None = None,
        streams: int = 1,
        users: int = 1,
        nulls: Collection[int] = (),
    ) -> None:
        super().__init__()
        self.waveform = waveform
        self.max_delay = checks.whole("max_delay", max_delay)
        self.max_doppler = checks.number("max_doppler", max_doppler, 0)
        self.reach = doppler_reach(max_doppler, doppler_guard)
        self.guard = (self.max_delay + 1) * (2 * self.reach + 1) - 1
        self.streams = checks.whole("streams", streams, 1)
        self.users = checks.whole("users", users, 1)
        checks.prefix_covers(waveform.prefix, self.max_delay)
        self.nulls = tuple(sorted(nulls))
        n, reserved = waveform.n, self.reserve()
        own = [sorted(set(range(n)) - reserved - {*nulls})] * streams
        if nulls and not own[0]:
            raise InputError("null_symbols leaves no position for data; list fewer")
        if users > 1:
            self.blocks, length = self._blocks(own[0], bool(reserved))
            starts = (self.blocks[stream * users // streams] for stream in range(streams))
            own = [list(range(start, start + length)) for start in starts]
        data = torch.tensor(own) + n * torch.arange(streams)[:, None]
        self.register_buffer("data", data.flatten(), persistent=False)

    def reserve(self) -> set[int]:
        """The positions on which no stream sends data."""
        return set()

    def check_pilot_is_sent(self) -> None:
        """For a pilot that cannot make way for the empty positions."""
        if self.nulls and self.pilot(self.data + 0j).view(self.streams, -1)[:, self.nulls].any():
            raise InputError(
                "null_symbols holds the position of a pilot, which is 0 for the first stream; "
                "leave that one out"
            )

    def make_learnable(self) -> None:
        """Make the pilot's shape and its share of the frame's energy parameters."""
        raise InputError(
            "learn=[pilot] needs scenario.pilot=superimposed, or a scenario.pilot_guard"
        )

    @property
    def amplitude(self) -> float | Tensor:
        return 1.0

    @property
    @torch.no_grad()
    def survives_precoder(self) -> bool:
        """False if a precoder moves the pilot, or data into the reserved positions."""
        precoder = self.waveform.precoder
        if precoder is None or self.data.is_meta:
            return True
        data = complex_normal(np.random.default_rng(0), 1, len(self.data)).to(self.data.device)
        pilot = self.pilot(data)
        both = torch.cat([self(data) - pilot, pilot]).view(-1, self.waveform.n)
        sent, moved = precoder(both).view(2, -1)
        spilt = sent.index_fill(0, self.data, 0).norm() + moved[pilot[0] == 0].norm()
        return bool(spilt < 1e-3 * pilot.norm())

    @property
    def overhead(self) -> float:
        """The share of the frame's symbols that carry nobody's data."""
        return 1 - len(self.data) * self.users / (self.streams * self.waveform.n)

    @property
    def sent_power(self) -> float | Tensor:
        """Of each stream's samples, pilot and data together."""
        return (len(self.data) / self.streams * self.amplitude**2 + self.energy) / self.waveform.n

    @modes.no_derivative()
    def received_power(self, y: Tensor, noise_var: Tensor) -> Tensor:
        """The power of each frame's channel, `[batch]`, as the frame's own power shows it."""
        signal = (y.abs().square().mean(1) - noise_var).maximum(noise_var / 8)
        return (signal / self.sent_power).clamp_min(1e-30).detach()

    def pilot(self, like: Tensor) -> Tensor:
        """The frame without data, `[1, streams·n]`."""
        return like.new_zeros(1, self.streams * self.waveform.n)

    def forward(self, data: Tensor) -> Tensor:
        """Data symbols `[batch, len(self.data)]` to whole frames `[batch, streams·n]`."""
        checks.signal("data", data, len(self.data))
        return self.pilot(data).expand(len(data), -1).index_add(1, self.data, data * self.amplitude)

    def warn_of_limits(self) -> None:
        """Say so if the layout fits the frame, but no estimator can work with its pilot."""

    def check_chirp_rate(self, what: str) -> None:
        width, step = 2 * self.reach + 1, 2 * self.waveform.n * rate_value(self.waveform.c1)
        if self.max_delay and abs(step - width) > 1e-6:
            raise InputError(f"{what} guards assume c1 = {width}/(2n); leave c1 at its default")

    def _blocks(self, free: list[int], has_ends: bool) -> tuple[list[int], int]:
        """Each block's start, and their length. The pilots' guards serve at the two ends."""
        if not isinstance(self.waveform, AFDM):
            raise InputError(
                "blocks of chirps are AFDM's own multiple access "
                f"(got {type(self.waveform).__name__}); set access=antennas"
            )
        self.check_chirp_rate("the users'")
        guards = (self.users - has_ends) * self.guard
        length = (len(free) - guards) // self.users
        if length < 1:
            raise InputError(
                f"{self.users} users and their {guards} guards exceed {self.waveform.n} chirps; "
                f"the smallest n that fits is {self.waveform.n - len(free) + guards + self.users}"
            )
        return [free[0] + user * (length + self.guard) for user in range(self.users)], length
