"""What channel estimators share."""

from typing import NamedTuple

from torch import Tensor, nn

from afdm_torch import checks
from afdm_torch.channels.taps import Taps
from afdm_torch.waveforms.pilots import PilotLayout

SoftSymbols = tuple[Tensor, Tensor]


class Estimate(NamedTuple):
    """Taps, and the power of their error summed over delays, `[batch]`."""

    taps: Taps
    error: Tensor


class Estimator(nn.Module):
    """`estimator(y, layout, noise_var, data=None)` gives an `Estimate`.

    `data` is the mean and variance of each data symbol, from an earlier detection. A subclass
    implements `estimate`.

    Args:
        rounds: how often detection and estimation are repeated after the first time.
    """

    def __init__(self, rounds: int = 0) -> None:
        super().__init__()
        self.rounds = checks.whole("rounds", rounds, 0, 100)

    def forward(
        self,
        y: Tensor,
        layout: PilotLayout,
        noise_var: float | Tensor,
        data: SoftSymbols | None = None,
    ) -> Estimate:
        checks.signal("y", y, layout.waveform.n)
        return self.estimate(y, layout, checks.per_frame("noise_var", noise_var, y), data)

    def estimate(
        self, y: Tensor, layout: PilotLayout, noise_var: Tensor, data: SoftSymbols | None
    ) -> Estimate:
        raise NotImplementedError
