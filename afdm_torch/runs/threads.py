"""How many threads a command's training steps take.

Rounding depends on that number, so it follows from the model and the batch, never from the load.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from afdm_torch.kernels import runtime, unrolled
from afdm_torch.receivers.feed import layer_llrs
from afdm_torch.sensing.radar import Radar
from afdm_torch.support.modules import evaluating
from afdm_torch.training.module import Training

_USERS_SETTINGS = "OMP_NUM_THREADS", "MKL_NUM_THREADS"
_WORTH_SHARING = 2**15  # values; torch splits most operations only from this size


@contextmanager
def for_steps(training: Training, unchosen: int | None) -> Iterator[None]:
    """One thread for torch if the tensors are small. More would gain little, and suffer on busy
    cores. Long kernels still get the others, since their results do not depend on the threads.

    `unchosen` is torch's count from before any of the user's code ran, if that is known.
    """
    count = torch.get_num_threads()
    is_free = count == unchosen and not any(name in os.environ for name in _USERS_SETTINGS)
    if count == 1 or not is_free or not has_small_tensors(training):
        yield
        return
    torch.set_num_threads(1)
    try:
        with runtime.spare_threads(count - 1):
            yield
    finally:
        torch.set_num_threads(count)


def has_small_tensors(training: Training) -> bool:
    """Whether most of the values that a step keeps for its gradient lie in small tensors."""
    small = large = 0

    def note(tensor: Tensor) -> Tensor:
        nonlocal small, large
        if tensor.numel() < _WORTH_SHARING:
            small += tensor.numel()
        else:
            large += tensor.numel()
        return tensor.detach()

    recipe, link = training.recipe, training.link
    if isinstance(link, Radar):
        return False
    if recipe.batch_size * recipe.candidates * link.symbols_per_frame >= _WORTH_SHARING:
        return False
    counting = torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor)
    kernels: set[object] = set()
    try:
        with (
            evaluating(training),
            torch.random.fork_rng(devices=[]),
            torch.enable_grad(),
            runtime.observed(lambda kernel, _: kernels.add(kernel)),
            counting,
        ):
            layer_llrs(training.model, link(recipe.batch_size, max(recipe.snr_db), seed=0), link)
    except RuntimeError:  # a model that uses torch.func refuses the hooks
        return False
    return small > large or unrolled.forward in kernels  # which keeps all rounds in each tensor
