"""VAMP unfolded, with a small recurrent network that steers each layer."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from afdm_torch import checks
from afdm_torch.channels.operator import Operator
from afdm_torch.constellation import Constellation
from afdm_torch.detectors.base import prepare
from afdm_torch.detectors.vamp import VAMPDetector
from afdm_torch.detectors.vamp_layer import STATISTICS, Controls, Problem, first_state

_LARGEST_LOG_SCALE = 4.0


class UnfoldedEP(VAMPDetector):
    """A GRU, shared by all layers, reads per-frame statistics and sets each layer's controls.

    They are the damping, a momentum, and factors on the denoiser's variance, the Onsager term,
    the next prior variance and the output variance. The weights do not depend on n, the waveform
    or the depth. Untrained, the model is `VAMPDetector` with the same settings.

    Args:
        layers: the depth at inference; also an attribute that can be changed later.
        training_layers: the depth that training unrolls.
    """

    def __init__(
        self,
        constellation: Constellation,
        layers: int = 20,
        training_layers: int = 10,
        hidden: int = 32,
        damping: float = 0.2,
        early_exit: bool = True,
        restarts: int = 0,
    ) -> None:
        layers = checks.whole("layers", layers, 1, 10_000)
        damping = checks.number("damping", damping, 0.01, 0.99)
        super().__init__(constellation, layers, damping, early_exit, restarts)
        self.training_layers = checks.whole("training_layers", training_layers, 1, 1_000)
        self.memory_size = checks.whole("hidden", hidden, 1, 1_024)
        self.cell = nn.GRUCell(STATISTICS, self.memory_size)
        self.head = nn.Linear(self.memory_size, len(Controls._fields))
        nn.init.zeros_(self.head.weight)
        nn.init.zeros_(self.head.bias)
        # The first four statistics span decades; the rest stay near 1 and small shifts matter.
        scales = torch.tensor([0.3, 0.3, 0.3, 0.3, 0.3, 0.7, 1.0, 1.0, 1.0])
        self.register_buffer("scales", scales, persistent=False)

    @property
    def layers(self) -> int:
        return self.iterations

    @layers.setter
    def layers(self, count: int) -> None:
        self.iterations = checks.whole("layers", count, 1, 10_000)

    def control(self, statistics: Callable[[], Tensor], memory: Tensor) -> tuple[Controls, Tensor]:
        dtype = self.head.weight.dtype
        hidden = self.cell(statistics().to(dtype) * self.scales, memory.to(dtype))
        raw = self.head(hidden).to(memory.dtype)
        damping = torch.sigmoid(raw[:, :1] + math.log(self.damping / (1 - self.damping)))
        scales = torch.exp(_LARGEST_LOG_SCALE * torch.tanh(raw[:, 2:] / _LARGEST_LOG_SCALE))
        controls = Controls(damping, torch.tanh(raw[:, 1:2]), *scales.split(1, 1))
        return controls, hidden.to(memory.dtype)

    def layer_llrs(self, y: Tensor, h: Operator, noise_var: float | Tensor) -> list[Tensor]:
        """The LLRs after each of the training layers."""
        problem = Problem.of(y, *prepare(y, h, noise_var))
        state, llrs = first_state(problem, self.memory_size), []
        for _ in range(self.training_layers):
            state = self.advance(problem, state)
            estimate, error = problem.on_data(state.estimate), problem.on_data(state.error)
            llrs.append(self.constellation.llr(estimate, error))
        return llrs
