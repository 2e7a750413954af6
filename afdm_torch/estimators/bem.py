"""Channel estimation on a basis expansion model."""

from torch import Tensor

from afdm_torch.estimators.base import Estimate, Estimator
from afdm_torch.estimators.basis import SoftSymbols, basis_of, likelihood
from afdm_torch.waveforms.pilots import PilotLayout


class BEMEstimator(Estimator):
    """LMMSE of each tap's variation in time.

    Its prior is unit power spread evenly over the layout's delays and Doppler range, so it suits
    channels with many paths per delay.
    """

    name = "bem"

    def estimate(
        self, y: Tensor, layout: PilotLayout, noise_var: Tensor, data: SoftSymbols | None
    ) -> Estimate:
        basis = basis_of(layout)
        seen = likelihood(y, layout, noise_var, data)
        mean, error, _ = seen.posterior(basis.even_root(layout.max_delay + 1))
        return Estimate(basis.taps(mean, y.dtype), error)
