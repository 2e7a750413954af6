"""Counting one receiver's errors on one batch."""

import functools
import itertools
import math
import time
from dataclasses import replace

import torch
from torch import Tensor, nn

from afdm_torch.channels.taps import Taps
from afdm_torch.evaluation.counts import Counts
from afdm_torch.evaluation.frame_log import FrameLog
from afdm_torch.frames import Frames
from afdm_torch.link import Link
from afdm_torch.operators.base import mean_energy
from afdm_torch.receivers.feed import decode_frames, receive
from afdm_torch.support.checks import InputError
from afdm_torch.support.escaping import printable


@torch.no_grad()
def measure(
    model: nn.Module, frames: Frames, link: Link, seed: int | None = None, first: int = 0
) -> Counts:
    """With the frames' `seed` and the number of the `first`, each one's errors are logged."""
    truncated = _truncated_frames(model)
    _synchronize(frames.y.device)
    start = time.perf_counter()
    # A decoder counts towards the time only where it is part of the receiver's loop.
    decoded = decode_frames(model, frames, link) if link.turbo_rounds else None
    llr, taps = receive(model, frames, link) if decoded is None else decoded[1:]
    _synchronize(frames.y.device)
    seconds = time.perf_counter() - start

    wrong = (link.decode(llr) if decoded is None else decoded.message) ^ frames.message
    truncated = _truncated_frames(model) - truncated

    wrong_symbols = functools.reduce(torch.logical_or, ((llr > 0) ^ frames.bits).unbind(2))

    taps = None if frames.taps is None else taps
    if taps is not None:
        taps, true = _equally_long(taps, frames.taps)
        faced = faced_taps(replace(frames, taps=true), taps.values)

    def count(user: int, users: int) -> Counts:
        def own(values: Tensor, axis: int = 1) -> Tensor:
            return values.chunk(users, axis)[user]

        errors = own(wrong).sum(1, dtype=torch.int32).long()
        symbol_errors = own(wrong_symbols).sum(1, dtype=torch.int32).long()
        tap_error = tap_power = 0.0
        if taps is not None:
            tap_error = float(mean_energy(own(taps.values - faced, 2)).sum())
            tap_power = float(mean_energy(own(faced, 2)).sum())
        return Counts(
            frames=len(errors),
            bits=own(wrong).numel(),
            bit_errors=int(errors.sum()),
            frame_errors=int(errors.count_nonzero()),
            squared_errors=int(errors.square().sum()),
            truncated_frames=truncated,
            llrs=own(llr).numel(),
            cross_entropy=_cross_entropy(own(llr), own(frames.bits)),
            tap_error=tap_error,
            tap_power=tap_power,
            symbols=own(wrong_symbols).numel(),
            symbol_errors=int(symbol_errors.sum()),
            squared_symbol_errors=int(symbol_errors.square().sum()),
            logs={} if seed is None else {str(seed): FrameLog.of(first, errors.numpy(force=True))},
        )

    whole = count(0, 1)
    if not math.isfinite(whole.cross_entropy):
        # NaN compares as bit 0, and would pass for a merely poor detector.
        raise InputError(f"{type(model).__name__} gave LLRs that are not finite")
    users = {name: count(user, link.users) for user, name in enumerate(user_names(link))}
    return replace(whole, seconds=seconds, users=users)


def user_names(link: Link) -> list[str]:
    """As reports show them. A single user has none."""
    if link.users == 1:
        return []
    given = getattr(link.channel, "user_names", None) or range(1, link.users + 1)
    names = [str(name) for name in given]
    if not len(names) == len({printable(name).strip() for name in names} - {""}) == link.users:
        raise InputError(f"give each of the {link.users} users a name of its own (got {names})")
    return names


def _equally_long(*both: Taps) -> list[Taps]:
    """A receiver may allow for more delays than the channel has."""
    longest = max(own.max_delay for own in both)
    return [own.up_to(longest) for own in both]


def faced_taps(frames: Frames, estimate: Tensor) -> Tensor:
    """The true taps, times the gains of those stages that the estimate has taken in.

    A carrier offset or an amplifier's turn is part of the channel for a receiver that does not
    undo it. Which stages a receiver undoes shows in which taps its estimates are nearest to.
    """
    if frames.sent_gains is None or frames.heard_gains is None:
        return frames.taps.values
    true, n = frames.taps.values, estimate.shape[-1]
    # The tap of delay l carries the sample that was sent l earlier.
    sent = frames.sent_gains.unfold(3, n, 1).flip(3)[:, None, :, :, : true.shape[-2]].unbind(3)
    heard = frames.heard_gains[:, :, None, :, None, -n:].unbind(3)
    gains = [gain if true.ndim == 5 else gain[:, 0, 0] for gain in (*sent, *heard)]
    subsets = (own for size in range(len(gains) + 1) for own in itertools.combinations(gains, size))
    options = (math.prod(own, start=true) for own in subsets)
    return min(options, key=lambda option: float(mean_energy(option - estimate).sum()))


def _cross_entropy(llr: Tensor, bits: Tensor) -> float:
    wrongness = bits.view(torch.uint8).to(llr.dtype).mul_(-2).add_(1).mul_(llr)
    # softplus, arranged to avoid the slow log1p and the slow underflow of exp.
    tail = wrongness.abs().clamp_max_(30).neg_().exp_().add_(1).log_()
    return float(tail.sum()) + float(wrongness.clamp_min_(0).sum())


def _truncated_frames(model: nn.Module) -> int:
    return sum(getattr(module, "truncated_frames", 0) for module in model.modules())


def _synchronize(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)
