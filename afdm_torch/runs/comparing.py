"""Curves of receivers, or of a radar's estimators, on the same frames."""

import copy
import itertools
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager

import torch
import torch.distributed as dist
from torch import nn

from afdm_torch.evaluation.points import Point
from afdm_torch.runs import recorded, requeuing, run_folder, settings
from afdm_torch.runs.comparison import Comparison
from afdm_torch.runs.config import Run
from afdm_torch.runs.sensing import Sensing, radars_of
from afdm_torch.runs.study import Study
from afdm_torch.runs.trained import check_model_is_used, entry_for
from afdm_torch.support import cluster
from afdm_torch.support.checks import InputError
from afdm_torch.support.modules import evaluating

_MEETINGS = itertools.count()


def compare(run: Run, models: Mapping[str, nn.Module] | None = None) -> list[Point]:
    return _study(run, models, recorded.links_to_compare, Comparison)


def sense(run: Run, models: Mapping[str, nn.Module] | None = None) -> list[Point]:
    return _study(run, models, radars_of, Sensing)


@cluster.as_torchrun()
def _study(
    run: Run, models: Mapping[str, nn.Module] | None, links_of: Callable, kind: Callable[..., Study]
) -> list[Point]:
    run, ranks = requeuing.continued(run), int(os.environ.get("WORLD_SIZE", 1))
    device = settings.device_of(run.config["device"])
    if ranks > 1 and device.type != "cpu" and device.index is None:
        # srun may show each task only its own device.
        index = int(os.environ.get("LOCAL_RANK", 0)) % torch.accelerator.device_count()
        device = torch.device(device.type, index)
    scenario, links = links_of(run)
    models = {name: _for_device(model, device) for name, model in (models or {}).items()}
    extra = {name: entry_for(model) for name, model in models.items()}
    with evaluating(*models.values()):
        comparison = kind(run, scenario, links, device, extra)
        check_model_is_used(run.config["model"], comparison.identity["detectors"])
        with _sharing(comparison, ranks) as sharded:
            if sharded and dist.get_rank() > 0:
                comparison.follow()
            else:
                with run_folder.claim(run.out, run.config["overwrite"], run.config["resume"]):
                    comparison.restore(run.out)
                    run_folder.record(run)
                    comparison.lead(run.out, sharded)
    return comparison.points


def _for_device(model: nn.Module, device: torch.device) -> nn.Module:
    """The caller's model, or a copy where moving it would disturb the caller."""
    is_there = all(tensor.device == device for tensor in (*model.parameters(), *model.buffers()))
    return model if is_there else copy.deepcopy(model)


@contextmanager
def _sharing(comparison: Study, ranks: int) -> Iterator[bool]:
    """Whether the ranks share the work. They do if all were asked for the same."""
    with ExitStack() as group:
        if ranks > 1:
            if not dist.is_initialized():
                _meet(ranks)
                group.callback(dist.destroy_process_group)
            own = comparison.identity, comparison.limits, comparison.points
            asked: list = [None] * dist.get_world_size()
            dist.all_gather_object(asked, own)
            if all(other == own for other in asked):
                yield True
                dist.barrier()  # or a rank's next comparison could meet this group
                return
            print("The job's processes have different settings or revisions, so each runs alone.")
    yield False


def _meet(ranks: int) -> None:
    try:
        store, rank, _ = next(dist.rendezvous("env://"))
        # torchrun's store outlives a group. Only counts travel, so gloo serves any device.
        own = dist.PrefixStore(f"comparison {next(_MEETINGS)}", store)
        dist.init_process_group("gloo", store=own, rank=rank, world_size=ranks)
    except (dist.DistError, ValueError) as error:
        raise InputError(
            f"the {ranks} processes of this job could not meet ({str(error).splitlines()[0]}). Set "
            "MASTER_ADDR and a free MASTER_PORT, or WORLD_SIZE=1 to run each alone"
        ) from None
