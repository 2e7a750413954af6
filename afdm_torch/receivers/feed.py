"""The one place that feeds a link's frames to any receiver, and gives it only what it may know."""

from collections.abc import Sized
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor, nn

from afdm_torch.channels.taps import Taps
from afdm_torch.frames import Frames
from afdm_torch.link import Link
from afdm_torch.receivers.contract import Adapter, Observation, Reception, TrueTaps
from afdm_torch.receivers.loop import Answer, Loop, State
from afdm_torch.receivers.policies.leaving import UntilDecoded
from afdm_torch.receivers.steps.decoder import Decoder, HostsDecoder
from afdm_torch.receivers.steps.detection import Detection
from afdm_torch.support import modes
from afdm_torch.support.checks import InputError


class Decoding(NamedTuple):
    """Of each frame's last round: the message bits, the receiver's LLRs and its taps, if any."""

    message: Tensor
    llr: Tensor
    taps: Taps | None


def observe(frames: Frames, link: Link, truth: tuple[str, ...]) -> Observation:
    """What a radio would have of these frames, and the `truth` that is asked for by name."""
    seen = Observation(frames.y, frames.noise_var, layout=link.layout)
    if not truth:
        check_pilot(link)
    elif frames.h is None:
        raise InputError(
            "a recording does not hold the true channel; leave this one out, or set "
            "estimator=joint_sbl"
        )
    if "h" in truth:
        seen = seen.through(frames.h, None, on_grid=True)
    if "x" in truth:
        seen = replace(seen, x=frames.x)
    if "true_taps" in truth:
        true = TrueTaps(frames.taps, frames.keys, link.channel.stream_powers, link.waveform)
        seen = replace(seen, true_taps=true)
    return seen


def receive(model: nn.Module, frames: Frames, link: Link, prior: Tensor | None = None) -> Reception:
    """Run a detector, a pilot receiver or the bound once."""
    own = Adapter(model)
    return _checked(own(replace(observe(frames, link, own.truth), prior=prior)), own, frames, link)


def layer_llrs(model: nn.Module, frames: Frames, link: Link) -> list[Tensor]:
    """The LLRs of every layer, if the model has a `layer_llrs` method, else only its output."""
    own = Adapter(model)
    layers = own.layers(observe(frames, link, own.truth))
    return [_checked(Reception(llr), own, frames, link).llr for llr in layers]


@modes.eager
def decode_frames(model: nn.Module, frames: Frames, link: Link) -> Decoding:
    """Receive and decode, with as many rounds of feedback as the link's code asks for.

    A frame leaves once the parity checks of all its codewords hold.
    """
    return decode_observed(model, observe(frames, link, Adapter(model).truth), link)


@modes.no_derivative()
def decode_observed(model: nn.Module, seen: Observation, link: Link) -> Decoding:
    own = Adapter(model)
    if not link.turbo_rounds:
        llr, taps = _checked(own(seen), own, seen, link)
        return Decoding(link.decode(llr), llr, taps)
    loop, seen = _with_decoder(own, seen, link, trains=False)
    answer = loop(seen)
    assert answer.message is not None
    return Decoding(answer.message > 0, answer.llr, answer.channel and answer.channel.taps)


def decodings(model: nn.Module, frames: Frames, link: Link) -> list[Reception]:
    """For training: the message's LLRs and the taps after each decoding, at the training depth."""
    own = Adapter(model)
    loop, seen = _with_decoder(own, observe(frames, link, own.truth), link, trains=True)
    every = loop.rounds // (1 + link.turbo_rounds)
    found: list = []
    priors: list = []

    def note(state: State, answer: Answer) -> None:
        if state.rounds % every == 0:
            assert answer.message is not None
            found.append(Reception(answer.message, answer.channel and answer.channel.taps))
            priors.append(state.beliefs)

    loop.run(loop.start(seen), note)
    # Once all frames are solved, DDP still needs a gradient for the feedback's weights.
    last = found[-1]._replace(llr=found[-1].llr + 0 * priors[-1].sum())
    return found + [last] * (1 + link.turbo_rounds - len(found))


def _with_decoder(
    own: Adapter, seen: Observation, link: Link, trains: bool
) -> tuple[Loop, Observation]:
    """The model's own loop with the decoder in it, or else the two of them in turns."""
    model, decoder = own.model, Decoder(link.code, link.users, link.turbo_rounds, own.feed_back)
    if link.turbo_rounds:
        own.require_priors()
        if isinstance(model, HostsDecoder) and (hosted := model.with_decoder(seen, decoder)):
            return hosted

    def detect(some: Observation) -> Reception:
        return _checked(Reception(own.layers(some)[-1]) if trains else own(some), own, some, link)

    steps = [decoder, Detection(detect)]
    return Loop(link.constellation, steps, 1 + link.turbo_rounds, [UntilDecoded()]), seen


def check_pilot(link: Link) -> None:
    if link.pilots is None:
        raise InputError(
            "estimating the channel needs frames with a pilot; set scenario.pilot=true, "
            "dedicated or superimposed, or use scenario=jakes256_pilot"
        )
    if not link.pilots.survives_precoder:
        raise InputError(
            "this precoder mixes the data into the pilot's guards, so the channel cannot be "
            "estimated from that pilot; set scenario.pilot=superimposed, or leave the precoder out"
        )


def _checked(found: Reception, model: Adapter, batch: Sized, link: Link) -> Reception:
    llr, shape = found.llr, (len(batch), link.data_symbols, link.constellation.bits_per_symbol)
    if not isinstance(llr, Tensor) or not llr.is_floating_point() or llr.shape != shape:
        got = f"{llr.dtype} {list(llr.shape)}" if isinstance(llr, Tensor) else type(llr).__name__
        raise InputError(
            f"{model.name} must return real LLRs of shape {list(shape)}, "
            f"[batch, symbols, bits per symbol] (got {got})"
        )
    return found
