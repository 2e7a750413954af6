"""How kernels are compiled and called."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
import torch
from torch import Tensor

# No fastmath: with it, a kernel rounds differently when loaded from the cache than when just
# compiled, and a resumed run would drift from an unbroken one.
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "error_model": "numpy"}
serial: Callable[[Callable], Any] = numba.njit(**_OPTIONS)
inlined: Callable[[Callable], Any] = numba.njit(forceinline=True, **_OPTIONS)
threaded: Callable[[Callable], Any] = numba.njit(parallel=True, **_OPTIONS)

_enabled = True

# Once glibc has freed a block of this size it keeps smaller ones for reuse. Otherwise it returns
# each batch's tensors to the system, and a fifth of the time goes into faulting them back in.
torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


def usable(*tensors: Tensor) -> bool:
    """Whether kernels can stand in for plain torch on these tensors."""
    return _enabled and all(t.device.type == "cpu" and t.numel() > 0 for t in tensors)


def needs_gradient(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any(t.requires_grad for t in tensors)


@contextmanager
def plain_torch() -> Iterator[None]:
    """Take the path of other devices on the CPU too."""
    global _enabled
    before, _enabled = _enabled, False
    try:
        yield
    finally:
        _enabled = before


def launch(kernel: Callable, *arguments: object) -> None:
    """Call `kernel(workers, *arguments)` on torch's threads. Outputs must be contiguous."""
    threads = torch.get_num_threads()
    workers = min(threads, numba.config.NUMBA_NUM_THREADS)  # type: ignore[attr-defined]
    numba.set_num_threads(workers)
    # Starting Numba's pool resets the OpenMP thread count that torch shares with it.
    if torch.get_num_threads() != threads:
        torch.set_num_threads(threads)
    kernel(workers, *(_as_array(argument) for argument in arguments))


@serial
def share(worker: int, workers: int, frames: int, block: int) -> tuple[int, int]:
    """The frames of one worker, as whole blocks."""
    blocks = (frames + block - 1) // block
    return worker * blocks // workers * block, min((worker + 1) * blocks // workers * block, frames)


def _as_array(argument: object) -> object:
    if isinstance(argument, Tensor):
        return argument.contiguous().numpy(force=True)
    return argument


def _disable() -> None:
    global _enabled
    _enabled = False


# GNU OpenMP does not survive a fork, so forked data-loader workers use plain torch.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disable)
