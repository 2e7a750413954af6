"""Expectation propagation with a variance for every axis of every symbol."""

import torch
from torch import Tensor

from afdm_torch import checks
from afdm_torch.channels.operator import Operator
from afdm_torch.checks import InputError
from afdm_torch.constellation import Constellation
from afdm_torch.detectors.base import Detector
from afdm_torch.detectors.real_model import normal_equations
from afdm_torch.kernels import gaussian, runtime

MAX_DENSE_SYMBOLS = 4096
_LARGEST_COMPILED = 512  # unknowns; past this, eight frames no longer fit in the cache


def check_dense_size(name: str, n: int) -> None:
    if n > MAX_DENSE_SYMBOLS:
        raise InputError(
            f"{name} works on the dense matrix and takes up to {MAX_DENSE_SYMBOLS} symbols "
            f"(got {n}); vamp is linear in n"
        )


class EPDetector(Detector):
    """Expectation propagation (Céspedes, Olmos, Sánchez-Fernández and Pérez-Cruz, 2014).

    Each iteration inverts a dense matrix in float64, so it costs O(n³).

    Args:
        damping: the share of each old site that is kept.
        variance_floor: the least posterior variance, as a share of the cavity's. It keeps an
            early wrong decision open to change.
    """

    def __init__(
        self,
        constellation: Constellation,
        iterations: int = 20,
        damping: float = 0.8,
        variance_floor: float = 0.05,
    ) -> None:
        super().__init__(constellation)
        self.iterations = checks.whole("iterations", iterations, 1, 10_000)
        self.damping = checks.number("damping", damping, 0, 1)
        self.variance_floor = checks.number("variance_floor", variance_floor, 1e-6, 1)

    def check_size(self, n: int) -> None:
        check_dense_size("ep", n)

    def values_per_frame(self, h: Operator) -> int:
        return h.shape[1] * h.shape[2] * self.constellation.axes

    def detect(self, y: Tensor, h: Operator, noise_var: Tensor) -> Tensor:
        constellation, shape = self.constellation, (len(y), h.shape[2], self.constellation.axes)
        gram, matched = normal_equations(y.to(torch.complex128), h.to(torch.complex128), shape[2])
        weight = 2 / noise_var.double()[:, None]
        gram, matched = gram * weight[..., None], matched * weight
        precision, pull = torch.full_like(matched, shape[2]), torch.zeros_like(matched)
        for _ in range(self.iterations):
            mean, variance = _marginals(gram, precision, matched + pull)
            cavity_precision = torch.maximum(1 / variance - precision, 1e-12 * precision)
            cavity_mean = (mean / variance - pull) / cavity_precision
            mean, variance = constellation.axis_posterior(cavity_mean, 2 / cavity_precision)
            floor = self.variance_floor / (cavity_precision + shape[2])
            posterior_precision = 1 / torch.maximum(variance, floor)
            new_precision = posterior_precision - cavity_precision
            new_pull = mean * posterior_precision - cavity_mean * cavity_precision
            # A site whose precision would turn negative keeps its old value.
            step = (1 - self.damping) * (new_precision > 0).double()
            precision, pull = precision.lerp(new_precision, step), pull.lerp(new_pull, step)
        llr = constellation.axis_llr(cavity_mean.view(shape), 2 / cavity_precision.view(shape))
        return llr.to(noise_var.dtype)


def _marginals(gram: Tensor, precision: Tensor, target: Tensor) -> tuple[Tensor, ...]:
    """The means and variances of a Gaussian with precision `gram + diag(precision)`."""
    batch, size = target.shape
    inputs = gram, precision, target
    if size <= _LARGEST_COMPILED and runtime.usable(gram) and not runtime.needs_gradient(*inputs):
        moments = target.new_empty(batch, size, 2)
        runtime.launch(gaussian.marginals, *inputs, moments.flatten(1))
        return moments.unbind(2)
    lower = torch.linalg.cholesky_ex(gram + torch.diag_embed(precision)).L
    eye = torch.eye(size, dtype=gram.dtype, device=gram.device)
    root = torch.linalg.solve_triangular(lower, eye, upper=False)
    return (root.mT @ (root @ target[..., None]))[..., 0], root.square().sum(1)
