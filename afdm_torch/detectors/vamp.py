"""Vector approximate message passing over the banded solve."""

import numpy as np
import torch
from torch import Tensor

from afdm_torch import checks
from afdm_torch.channels.operator import Operator
from afdm_torch.constellation import Constellation
from afdm_torch.detectors.base import Detector
from afdm_torch.detectors.candidates import Candidate
from afdm_torch.detectors.vamp_layer import (
    Controls,
    Problem,
    State,
    assess,
    first_state,
    linear_step,
    update,
)
from afdm_torch.seeding import complex_normal

_SETTLED_CHANGE = 0.003
_PLAUSIBLE_DEVIATIONS = 3.0
_RESTART_VARIANCE = 0.5
_RESTARTS_AT_ONCE = 4


class VAMPDetector(Detector):
    """EP with one prior variance per frame (VAMP: Rangan, Schniter and Fletcher, 2019).

    Each round is an LMMSE solve and a symbol-wise denoiser, so it is linear in n wherever
    `MMSEDetector` is. A frame's LLRs come from the round whose decisions best explain `y`.

    Args:
        damping: the share of the old prior that is kept.
        early_exit: stop on frames whose estimate stands still and explains `y`.
        restarts: how many more runs, from perturbed starts, a frame gets while its decisions
            leave far more than the noise unexplained. The perturbations are fixed.
    """

    memory_size: int = 0

    def __init__(
        self,
        constellation: Constellation,
        iterations: int = 30,
        damping: float = 0.1,
        early_exit: bool = True,
        restarts: int = 8,
    ) -> None:
        super().__init__(constellation)
        self.iterations = checks.whole("iterations", iterations, 1, 10_000)
        self.damping = checks.number("damping", damping, 0, 0.99)
        self.early_exit = checks.flag("early_exit", early_exit)
        self.restarts = checks.whole("restarts", restarts, 0, 1_000)

    def pose(self, y: Tensor, h: Operator, noise_var: Tensor) -> Problem:
        return Problem.of(y, h, noise_var)

    def advance(self, problem: Problem, state: State) -> State:
        estimate, error, _ = linear_step(problem, state)
        state, _ = assess(problem, state, estimate, error, self.constellation)
        return update(problem, state, estimate, error, self.constellation, Controls(self.damping))

    def detect(self, y: Tensor, h: Operator, noise_var: Tensor) -> Tensor:
        problem = self.pose(y, h, noise_var)
        best = self._run(problem, first_state(problem, self.memory_size))
        for done in range(0, self.restarts if checks.has_values(y) else 0, _RESTARTS_AT_ONCE):
            doubtful = (~_plausible(best.misfit, problem)).nonzero()[:, 0]
            if len(doubtful):
                count = min(_RESTARTS_AT_ONCE, self.restarts - done)
                best = self._restart(problem[doubtful], count, done).or_better(best, doubtful)
        return self.constellation.llr(problem.on_data(best.estimate), problem.on_data(best.error))

    def _run(self, problem: Problem, state: State) -> Candidate:
        frames = torch.arange(len(problem.y), device=problem.y.device)
        state = self.advance(problem, state)
        best = Candidate(state.estimate, state.error, state.misfit)
        for _ in range(1, self.iterations):
            state = self.advance(problem, state)
            best = Candidate(state.estimate, state.error, state.misfit).or_better(best, frames)
            if self.early_exit and checks.has_values(frames):
                settled = (state.change < _SETTLED_CHANGE) & _plausible(state.misfit, problem)
                going = (~settled).nonzero()[:, 0]
                if len(going) == 0:
                    break
                if len(going) < len(frames):
                    frames, problem, state = frames[going], problem[going], state.select(going)
        return best

    def _restart(self, problem: Problem, count: int, seed: int) -> Candidate:
        batch, _, n = problem.h.shape
        frames = torch.arange(batch, device=problem.y.device)
        copies = problem[frames.repeat_interleave(count)]
        state = first_state(copies, self.memory_size)
        offsets = complex_normal(np.random.default_rng(seed), count, n).to(problem.y)
        state = state._replace(prior_mean=(_RESTART_VARIANCE**0.5 * offsets).repeat(batch, 1))
        found = self._run(copies, state)
        winners = found.misfit.view(batch, count).argmin(1) + count * frames
        return Candidate(*(value[winners] for value in found))


def _plausible(misfit: Tensor, problem: Problem) -> Tensor:
    """With the right decisions the misfit is a sum of m unit exponentials."""
    observations = problem.h.shape[1]
    return misfit < observations + _PLAUSIBLE_DEVIATIONS * observations**0.5
