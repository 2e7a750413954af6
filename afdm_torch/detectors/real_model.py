"""The real-valued form of `y = H x + w`, with one unknown per axis of each symbol."""

import torch
from torch import Tensor

from afdm_torch.channels.operator import Operator


def normal_equations(y: Tensor, h: Operator, axes: int) -> tuple[Tensor, Tensor]:
    """`G [batch, d, d]` and `b [batch, d]` with `|y - Hx|² = xᵀGx - 2bᵀx + |y|²`.

    The `d = n·axes` unknowns are ordered symbol by symbol, real part first.
    """
    y, h, _ = h.relax(y) if h.shape[1] == h.shape[2] else (y, h, None)
    columns = h.dense().mT
    if axes == 2:
        columns = torch.stack([columns, 1j * columns], 2).flatten(1, 2)
    rows = torch.view_as_real(columns.resolve_conj()).flatten(2)
    received = torch.view_as_real(y.resolve_conj()).flatten(1)
    return rows @ rows.mT, (rows * received[:, None]).sum(2)
