"""Optimisers, schedules, callbacks and loggers, and runs from Python."""

import csv
import dataclasses
import math
from pathlib import Path

import hydra
import lightning
import pytest
import torch
import yaml
from commands import counts
from torch import nn

import afdm_torch as at
from afdm_torch import runs, training
from afdm_torch.support import files
from afdm_torch.training.checkpoints import read_checkpoint
from afdm_torch.training.fit import DEFAULT_OPTIONS
from afdm_torch.training.recipe import Recipe
from afdm_torch.weights.file import read_weights

LINK = at.load_scenario("two_path_apart").link()
SMALL = "scenario=two_path_apart", "training.batch_size=4", "snr_db=10", "max_frames=16"


class Scaled(nn.Module):
    def __init__(self, constellation, start=0.1):
        super().__init__()
        self.mmse, self.scale = at.MMSEDetector(constellation), nn.Parameter(torch.tensor(start))

    def forward(self, y, h, noise_var):
        return self.scale * self.mmse(y, h, noise_var)


class Watch(lightning.Callback):
    stop_at = None

    def __init__(self):
        self.rates = []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])
        if trainer.global_step == Watch.stop_at:
            raise InterruptedError


def small(steps, **settings):
    model = Scaled(LINK.constellation)
    return training.train(model, LINK, steps, validation_frames=64, batch_size=4, **settings)


def metrics(folder):
    with Path(folder, "metrics.csv").open() as file:
        return list(csv.DictReader(file))


def test_python_has_the_defaults_of_the_command():
    config = yaml.safe_load((files.shipped_folder("conf") / "train.yaml").read_text())
    assert config["training"] == dataclasses.asdict(Recipe([0])) | {"snr_db": None, "vary": None}
    assert config["trainer"] == DEFAULT_OPTIONS


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheduler", "share"),
    [
        (training.linear, lambda t: min(1, (t + 1) / 30) * (1 - t / 40)),
        (training.cosine, lambda t: min(1, (t + 1) / 30) * math.cos(math.pi * t / 80) ** 2),
        (training.constant, lambda t: min(1, (t + 1) / 30)),
        (torch.optim.lr_scheduler.CosineAnnealingLR, lambda t: math.cos(math.pi * t / 80) ** 2),
    ],
)
def test_the_rate_follows_the_schedule(scheduler, share):
    watch = Watch()
    small(40, scheduler=scheduler, learning_rate=0.5, callbacks=[watch])
    assert watch.rates == pytest.approx([0.5 * share(step) for step in range(40)])


def test_accumulation_adds_the_gradients_of_different_batches():
    plain = {"optimizer": torch.optim.SGD, "scheduler": None, "learning_rate": 1e-4}
    clipless = {"gradient_clip_val": None}
    apart = small(4, trainer=clipless, **plain).scale - 0.1
    together = small(1, trainer=clipless | {"accumulate_grad_batches": 4}, **plain).scale - 0.1
    assert 4 * together.item() == pytest.approx(apart.item(), rel=0.02)


def test_a_loss_of_ones_own_is_what_is_minimised():
    def towards_nothing(llr, bits):
        return llr.square().mean()

    assert abs(small(60, loss=towards_nothing).scale) < 0.01


@pytest.mark.slow
def test_early_stopping_ends_a_run_and_the_best_weights_are_kept(command, tables_only):
    Path("worse.yaml").write_text("_target_: torch.optim.Adam\nmaximize: true\n")
    groups = "optimizer=worse.yaml", "callbacks=[early_stopping,keep_best]", "loggers=[csv]"
    words = *SMALL, *groups, "trainer.val_check_interval=5", "callbacks.early_stopping.patience=2"
    model = runs.train(*words, model=Scaled, out="run")
    losses = {
        row["step"]: row["validation/loss"] for row in metrics("run") if row["validation/loss"]
    }
    assert list(losses) == ["4", "9", "14"]
    found = training.Training(model, LINK).validate()["validation/loss"]
    assert found == pytest.approx(float(losses["4"]), abs=1e-7)
    assert runs.train(*words, model=Scaled, out="run", resume=True).scale == model.scale
    assert read_checkpoint(Path("run/last.ckpt"))["global_step"] == 15


@pytest.mark.slow
@pytest.mark.parametrize(
    ("stop_at", "batches", "plateau"),
    # Each pair of values occurs.
    [(4, 1, False), (4, 3, True), (7, 1, True), (7, 3, False), (13, 1, False), (13, 3, True)],
)
def test_resuming_is_exact_with_every_feature(command, monkeypatch, stop_at, batches, plateau):
    def run(out):
        scheduler = {"_target_": torch.optim.lr_scheduler.ReduceLROnPlateau, "patience": 1}
        return runs.train(
            *SMALL,
            "callbacks.early_stopping.patience=5",
            "checkpoint_every=2",
            model={"_target_": Scaled, "start": 1.0},
            optimizer="adamw",
            scheduler=scheduler if plateau else "cosine",
            callbacks=["early_stopping", "keep_best", Watch],
            loggers=["csv"],
            detectors=[],
            operation_frames=0,
            training={"learning_rate": 0.3, "validation_frames": 256},
            trainer={"max_steps": 41, "val_check_interval": 3, "accumulate_grad_batches": batches},
            out=out,
            resume=True,
        )

    monkeypatch.setattr("afdm_torch.runs.study.report", lambda *_: None)
    whole = run("whole")
    monkeypatch.setattr(Watch, "stop_at", stop_at)
    with pytest.raises(InterruptedError):
        run("parts")
    monkeypatch.setattr(Watch, "stop_at", None)
    assert run("parts").scale == whole.scale
    ends = [read_checkpoint(Path(name, "last.ckpt")) for name in ("whole", "parts")]
    assert ends[0]["global_step"] == ends[1]["global_step"] > stop_at
    torch.testing.assert_close(
        *(end["optimizer_states"][0]["state"] for end in ends), atol=0, rtol=0
    )
    assert metrics("parts") == metrics("whole")


@pytest.mark.slow
def test_lightnings_own_callbacks_and_loggers_write_into_the_run(command, tables_only):
    Path("top.yaml").write_text(
        "_target_: lightning.pytorch.callbacks.ModelCheckpoint\nmonitor: validation/loss\n"
    )
    Path("log.yaml").write_text("_target_: lightning.pytorch.loggers.CSVLogger\n")
    Path("bce.yaml").write_text("_target_: torch.nn.BCEWithLogitsLoss\n")
    Path("step.yaml").write_text(
        "_target_: torch.optim.lr_scheduler.StepLR\n_partial_: true\nstep_size: 2"
    )
    own = (
        "callbacks=[top.yaml]",
        "loggers=[tensorboard,log.yaml]",
        "loss=bce.yaml",
        "scheduler=step.yaml",
    )
    command("train", *SMALL, *own, "model=oampnet", "trainer.max_steps=4", "out=run")
    assert len([*Path("run").glob("checkpoints/*.ckpt"), *Path("run").rglob("metrics.csv")]) == 2
    assert read_weights("run").header.config["scheduler"]["step_size"] == 2


@pytest.mark.slow
def test_a_script_runs_extends_and_merges_what_the_commands_do(command, tables_only):
    command(
        "compare",
        "scenario.n=32",
        "detectors=[mmse,zf]",
        "snr_db=[5,9]",
        "max_frames=50",
        "out=cli",
    )
    shared = {"scenario": {"n": 32}, "max_frames": 50, "out": Path("script"), "resume": True}
    runs.compare(snr_db=5, **shared)
    with hydra.initialize(version_base="1.3"):
        points = runs.compare(detectors=["mmse", "zf"], snr_db=range(5, 10, 4), **shared)
        assert hydra.compose(overrides=["+mine=1"]).mine == 1
    assert counts("script") == counts("cli")
    assert len(runs.merge("script", "cli", out="both")) == len(points) == 4
    brief = {"c2_candidates": 0, "signal_frames": 0}
    found = runs.analyze(scenario="two_path_apart", waveforms=["afdm"], **brief)
    assert found["diversity"]["afdm"]["order"] == 2
    with pytest.raises(at.InputError, match="detectors must be one of"):
        runs.compare(detectors=["mmes"])
    with pytest.raises(at.InputError, match="cannot hold a built MMSEDetector"):
        runs.compare(detectors=[at.MMSEDetector(LINK.constellation)])


def test_a_users_option_comes_before_a_shipped_one_of_its_name(command, tables_only):
    Path("mine/model").mkdir(parents=True)
    Path("mine/model/cnn.yaml").write_text("_target_: test_training.Scaled")
    command("train", "--config-dir", "mine", "model=cnn", *SMALL, "trainer.max_steps=1", "out=run")
    assert list(read_weights("run").tensors) == ["scale"]
