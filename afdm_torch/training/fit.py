"""Setting up and running Lightning's trainer."""

import logging
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from torch import nn

from afdm_torch.link import Link
from afdm_torch.sensing.radar import Radar
from afdm_torch.support import building, checks, cluster
from afdm_torch.support.checks import InputError
from afdm_torch.support.modules import mark_trained
from afdm_torch.training.callbacks import Progress
from afdm_torch.training.checkpoints import SafeCheckpointIO, read_checkpoint
from afdm_torch.training.loggers import CSVLogger
from afdm_torch.training.module import Training
from afdm_torch.training.sensing import RadarTraining

DEFAULT_OPTIONS = {
    "max_steps": 2000,
    "accelerator": "cpu",
    "devices": 1,
    "strategy": "auto",
    "gradient_clip_val": 0.1,
    "val_check_interval": 200,
    "log_every_n_steps": 10,
}
_MANAGED = {
    "enable_model_summary": False,
    "check_val_every_n_epoch": None,
    "max_epochs": -1,
    "num_sanity_val_steps": 0,
    "use_distributed_sampler": False,
    "inference_mode": False,
}
_NOT_LOGGED = "val_loss", "val/loss", "val_ber", "val/ber", "loss"  # names usual elsewhere
_REFUSED = (
    *("plugins", "barebones", "fast_dev_run", "overfit_batches", "enable_checkpointing"),
    *("max_time", "min_epochs", "limit_train_batches"),
)


def train(
    model: nn.Module,
    link: Link,
    steps: int = 2000,
    *,
    callbacks: Sequence[lightning.Callback] = (),
    loggers: Sequence[Logger] = (),
    trainer: Mapping[str, Any] | None = None,
    **settings: Any,
) -> nn.Module:
    """Train `model` in place, and return it in evaluation mode. Only `loggers` write files.

    Args:
        trainer: arguments of `lightning.Trainer`, as in the config.
        settings: those of `Training`, such as `snr_db`, `batch_size`, `optimizer` and `learn`.
    """
    options = DEFAULT_OPTIONS | {"max_steps": checks.whole("steps", steps, 1)} | dict(trainer or {})
    training = training_for(link)(model, link, **settings)
    with torch.random.fork_rng(devices=[]):
        fit(make_trainer(options, callbacks, loggers), training)
    return model.eval()


def training_for(link: Link) -> type[Training]:
    return RadarTraining if isinstance(link, Radar) else Training


def make_trainer(
    options: Mapping[str, Any],
    callbacks: Sequence[lightning.Callback],
    loggers: Sequence[Logger],
    folder: Path | None = None,
) -> lightning.Trainer:
    """A trainer from the user's `options`. It writes nothing until it is fitted."""
    options = _checked(options)
    for parts, kind in ((callbacks, lightning.Callback), (loggers, Logger)):
        for part in parts:
            checks.instance(f"each of {kind.__name__.lower()}s", part, kind)
    for callback in callbacks:
        if (monitor := getattr(callback, "monitor", None)) in _NOT_LOGGED:
            raise InputError(
                f"{type(callback).__name__} monitors {monitor}, which is not logged; "
                "use validation/loss, validation/ber or train/loss"
            )
    if options.get("strategy") in ("auto", "ddp") and options.get("devices") != 1:
        # Plain ddp would run the whole command again in each child, a whole sweep included.
        launched = "LOCAL_RANK" in os.environ or cluster.slurm_tasks() > 1
        options["strategy"] = "ddp" if launched else "ddp_spawn"
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    bar = [Progress()] if options.get("enable_progress_bar", True) and not has_bar else []
    offered = _MANAGED | {
        "logger": list(loggers) or False,
        "callbacks": [*callbacks, *bar],
        "plugins": [SafeCheckpointIO()],
        "enable_checkpointing": any(isinstance(callback, Checkpoint) for callback in callbacks),
        "default_root_dir": folder,
    }
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    try:
        with _quiet(), cluster.as_torchrun():
            trainer = building.call("trainer", lightning.Trainer, options, **offered)
    except InputError:
        raise
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"trainer: {error}") from None
    if (tasks := cluster.slurm_tasks()) not in (1, trainer.world_size):
        raise InputError(
            f"srun started {tasks} tasks, and the trainer has {trainer.world_size} ranks. Set "
            f"trainer.devices to the tasks per node ({tasks} on one) and trainer.num_nodes to the "
            "nodes, or set WORLD_SIZE=1 to train in each task alone"
        )
    return trainer


def fit(trainer: lightning.Trainer, training: Training, checkpoint: Path | None = None) -> None:
    """Train, from `checkpoint` if given, and leave the weights in `training`."""
    saved = None if checkpoint is None else read_checkpoint(checkpoint)
    if saved is not None and saved["afdm_torch"]["finished"]:
        training.load_state_dict(saved["state_dict"])
    else:
        for logger in trainer.loggers:
            if checkpoint is None and isinstance(logger, CSVLogger):
                logger.rows = {}  # or it would carry on from an earlier training's
        try:
            with _quiet(), cluster.as_torchrun():
                trainer.fit(training.train(), ckpt_path=checkpoint)
        except MisconfigurationException as error:
            raise InputError(str(error)) from None
    mark_trained(training.model)


def _checked(given: Mapping[str, Any]) -> dict[str, Any]:
    options = dict(given)
    for name in ("max_steps", "val_check_interval", "log_every_n_steps"):
        options[name] = checks.whole(f"trainer.{name}", options.get(name), 1)
        options[name] = min(options[name], options["max_steps"])
    checks.number("trainer.gradient_clip_val", options.get("gradient_clip_val") or 0, 0)
    # Lightning counts this one interval in batches, and all else in optimiser steps.
    batches = options.get("accumulate_grad_batches", 1)
    options["val_check_interval"] *= checks.whole("trainer.accumulate_grad_batches", batches, 1)
    if options.get("precision") in ("16-true", "bf16-true"):
        raise InputError(
            f"trainer.precision={options['precision']} would round the link and the detector's "
            "algebra too; use 16-mixed or bf16-mixed"
        )
    for name in options.keys() & {"logger", "callbacks"}:
        group = name.rstrip("s") + "s"
        raise InputError(f"trainer.{name} cannot be set: list them as {group}=[...]")
    for name in options.keys() & {*_MANAGED, *_REFUSED}:
        raise InputError(
            f"trainer.{name} cannot be set: a run is trainer.max_steps steps of "
            "training.batch_size fresh frames, and is stopped and resumed as a whole"
        )
    return options


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's advice on data loaders and on srun, which does not apply here."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*resuming from a checkpoint that ended.*")
        warnings.filterwarnings("ignore", ".*LeafSpec.*")
        warnings.filterwarnings("ignore", ".*`srun` command is available.*")
        yield
