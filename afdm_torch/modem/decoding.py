"""The receiver behind the synchroniser."""

import copy
from dataclasses import replace

import torch
from torch import Tensor, nn

from afdm_torch.coding.ldpc import LDPC
from afdm_torch.constellations.constellation import Constellation
from afdm_torch.link import Link
from afdm_torch.operators.base import mean_energy
from afdm_torch.receivers.contract import Adapter, Observation
from afdm_torch.receivers.detectors.vamp import VAMPDetector
from afdm_torch.receivers.estimators.joint_lmmse import JointLMMSEEstimator
from afdm_torch.receivers.estimators.joint_sbl import JointSBLEstimator
from afdm_torch.receivers.estimators.then_detect import EstimateThenDetect
from afdm_torch.receivers.feed import decode_observed
from afdm_torch.support import checks
from afdm_torch.support.checks import InputError
from afdm_torch.support.modules import evaluating, sharing_copy

_ROUNDS, _ITERATIONS = 11, 8
_QUICK_ROUNDS, _QUICK_STEPS = 2, 2
# Of the SNR that a receiver is told, over what the code needs. Told more, it may trust wrong
# decisions after a poor first estimate, and never recover.
_MOST_MARGIN = 10.0


class FrameDecoder:
    """Any receiver that needs no truth. A plain detector gets `joint_sbl` in front of it.

    Such a detector also has the policy of a quick try: a few rounds behind a rough `joint_lmmse`.
    Only the frames whose parity checks then fail go to `joint_sbl`.
    """

    def __init__(self, receiver: nn.Module | None, link: Link) -> None:
        points = link.constellation
        receiver = VAMPDetector(points) if receiver is None else receiver
        _check(receiver, points)
        self.receiver, self.quick = receiver, None
        if Adapter(receiver).truth:
            self.receiver = EstimateThenDetect(JointSBLEstimator(), receiver, points)
            rough = JointLMMSEEstimator(link.channel, steps=_QUICK_STEPS)
            rough.first_passes = 1
            self.quick = EstimateThenDetect(rough, receiver, points)

    def default_code(self, link: Link, rate: float) -> LDPC:
        takes_priors = Adapter(self.receiver).takes_priors
        rounds, iterations = (_ROUNDS, _ITERATIONS) if takes_priors else (0, 4 * _ITERATIONS)
        size = link.constellation.bits_per_symbol
        return LDPC(link.codeword_bits, rate, iterations, size, rounds=rounds)

    def csi(self, link: Link) -> str:
        """What reports say of its channel knowledge."""
        return "joint_lmmse, then " * self._tries_quickly(link) + Adapter(self.receiver).csi

    @torch.no_grad()
    def __call__(self, seen: Observation, link: Link) -> Tensor:
        """The message bits."""
        least_snr = 2 ** (link.message_bits / link.data_symbols) - 1  # by Shannon
        least_noise = mean_energy(seen.y) / (_MOST_MARGIN * least_snr)
        seen = replace(seen, noise_var=seen.noise_var.maximum(least_noise))
        with evaluating(self.receiver):
            if not self._tries_quickly(link):
                return decode_observed(self.receiver, seen, link).message
            assert self.quick is not None and isinstance(link.code, LDPC)
            brief, code = sharing_copy(link), copy.copy(link.code)
            brief.code, code.rounds = code, min(code.rounds, _QUICK_ROUNDS)
            decoded = code.decode_soft(decode_observed(self.quick, seen, brief).llr.flatten(1))
            message, failed = decoded.message > 0, (~decoded.solved).nonzero()[:, 0]
            if len(failed):
                message[failed] = decode_observed(self.receiver, seen[failed], link).message
            return message

    def _tries_quickly(self, link: Link) -> bool:
        return self.quick is not None and isinstance(link.code, LDPC) and link.code.rounds > 0


def _check(receiver: nn.Module, points: Constellation) -> None:
    checks.instance("receiver", receiver, nn.Module)
    for own in (part for part in receiver.modules() if isinstance(part, Constellation)):
        if own.name != points.name:
            raise InputError(
                f"the receiver is made for {own.name}, and the scenario has {points.name}; give "
                "both the same constellation"
            )
    if Adapter(receiver).truth not in ((), ("h",)):
        raise InputError(
            "this receiver must be told the truth about each frame, which no recording holds; "
            "choose another, such as vamp"
        )
