"""Finding paths one at a time: what the `paths` estimator and the radar's estimators share."""

from collections.abc import Iterator
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

from afdm_torch.support import checks


class Search(Protocol):
    """The paths that have been found so far, in some frames."""

    @property
    def goes_on(self) -> Tensor:
        """Bool `[batch]`: whether a peak stands out of what they leave."""

    def extended(self) -> Self:
        """With a path at that peak, and all paths fitted again."""

    def __getitem__(self, frames: Tensor) -> Self: ...


Own = TypeVar("Own", bound=Search)


def pursue(search: Own, most: int) -> Iterator[tuple[Tensor, Own]]:
    """After each new path, the frames that have it and their search. Every frame gets a first."""
    frames = torch.arange(len(search.goes_on), device=search.goes_on.device)
    for count in range(most):
        if count and checks.has_values(frames):
            if len(going := search.goes_on.nonzero()[:, 0]) == 0:
                return
            frames, search = frames[going], search[going]
        yield frames, (search := search.extended())


def vertex(low: Tensor, middle: Tensor, high: Tensor) -> Tensor:
    """The peak of a parabola through three scores, in steps from the middle one."""
    return ((high - low) / (2 * (2 * middle - low - high).clamp_min(1e-30))).clamp(-1, 1)


def ridge_solve(normal: Tensor, matched: Tensor, ridge: Tensor | float) -> Tensor:
    """`(normal + ridge·I)⁻¹ matched`: the paths' gains by least squares, with a prior's weight."""
    eye = torch.eye(normal.shape[-1], dtype=normal.dtype, device=normal.device)
    return torch.linalg.solve_ex(normal + ridge * eye, matched).result
