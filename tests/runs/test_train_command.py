"""afdm-train: learning, exact resuming, two ranks and a user's own model."""

import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from amplifier_files import recordings
from commands import counts, finish, fork, table, wait_until
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import afdm_torch as at
from afdm_torch import runs
from afdm_torch.support import files
from afdm_torch.training.checkpoints import read_checkpoint
from afdm_torch.weights.file import read_weights

pytestmark = pytest.mark.usefixtures("tables_only")
SMALL = (
    *("training.batch_size=8", "training.validation_frames=16"),
    *("snr_db=10", "max_frames=16", "operation_frames=0"),
)
SHALLOW = *SMALL, "model.training_layers=3", "model.layers=3"
COMPARED = "paper_", "eva_28ghz", "radar_"  # the last are run with the radar's tests
EXPERIMENTS = sorted(path.stem for path in (files.shipped_folder("conf") / "experiment").iterdir())

OWN_MODEL = """
import os

import torch
from torch import nn

import afdm_torch as at


class Scaled(nn.Module):
    def __init__(self, constellation, start=0.1, fail_after=None, log=None):
        super().__init__()
        self.mmse, self.fail_after, self.log = at.MMSEDetector(constellation), fail_after, log
        self.scale, self.calls = nn.Parameter(torch.tensor(start)), 0

    def forward(self, y, h, noise_var):
        llr = self.scale * self.mmse(y, h, noise_var)
        if torch.is_grad_enabled():
            self.calls += 1
            if self.log:
                with open(f"{self.log}-{os.getpid()}", "a") as file:
                    print(y[0, 0].item(), file=file)
            if self.fail_after and self.calls > self.fail_after:
                return llr * torch.nan
        return llr
"""


@pytest.fixture
def own_model(command):
    Path("scaled_model.py").write_text(OWN_MODEL)
    Path("scaled.yaml").write_text("_target_: scaled_model.Scaled\n")
    return "model=scaled.yaml"


@pytest.mark.slow
def test_training_finds_the_known_optimum_of_a_users_model(command, own_model):
    recipe = "training.learning_rate=0.03", "trainer.max_steps=150", "training.batch_size=32"
    command("train", own_model, *SMALL[1:], *recipe, "out=run")
    # MMSE's LLRs are calibrated, so no factor serves better than 1.
    assert read_weights("run").tensors["scale"].item() == pytest.approx(1, abs=0.06)
    events = EventAccumulator("run/tensorboard/training").Reload()
    assert [event.step for event in events.Scalars("validation/ber")] == [149]
    assert len(events.Scalars("train/loss")) == 15
    with pytest.raises(SystemExit, match="holds a trained model"):
        command("compare", "out=run", "overwrite=true")
    with pytest.raises(SystemExit, match="name it yourself"):
        command("compare", "trained=[run]", "out=other")
    command("compare", own_model, "trained=[run,run]", *SMALL[2:], "out=other")
    assert [row["detector"] for row in table("other")] == ["mmse", "scaled", "scaled_2"]
    assert counts("other")["afdm", "scaled", "10.0"] == counts("run")["afdm", "scaled", "10.0"]


@pytest.mark.slow
def test_a_killed_run_resumes_to_exactly_the_same_weights(command):
    settings = *SHALLOW, "trainer.max_steps=40", "checkpoint_every=3", "training.candidates=2"
    process = fork("train", *settings, "out=run")
    wait_until(Path("run/last.ckpt").exists, process)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert read_checkpoint(Path("run/last.ckpt"))["global_step"] < 40
    with pytest.raises(SystemExit, match="training.learning_rate was 0.01 and is now 0.5"):
        command("train", *settings, "training.learning_rate=0.5", "out=run", "resume=true")
    command("train", *settings, "out=whole")
    for _ in range(2):
        command("train", *settings, "out=run", "resume=true")
        assert read_weights("run").fingerprint() == read_weights("whole").fingerprint()
        assert counts("run") == counts("whole")


@pytest.mark.slow
def test_a_non_finite_loss_stops_the_run_and_keeps_the_checkpoint(command, own_model):
    with pytest.raises(SystemExit, match="not finite at step 6"):
        command("train", own_model, *SMALL, "model.fail_after=5", "checkpoint_every=2", "out=run")
    saved = read_checkpoint(Path("run/last.ckpt"))
    assert saved["global_step"] == 4
    assert saved["state_dict"]["model.scale"].isfinite()


@pytest.mark.slow
def test_two_ranks_train_on_frames_of_their_own_within_one_slurm_task(own_model, monkeypatch):
    for name, value in {"JOB_ID": 7, "NTASKS": 1, "PROCID": 0, "LOCALID": 0, "NODEID": 0}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    ranks = "trainer.devices=2", "trainer.strategy=ddp", "trainer.max_steps=5", "model.log=seen"
    finish(fork("train", own_model, *SMALL, *ranks, "out=run"))
    seen = [path.read_text().split() for path in Path().glob("seen-*")]
    assert [len(own) for own in seen] == [5, 5]
    assert len({*seen[0], *seen[1]}) == 10
    trained = read_checkpoint(Path("run/last.ckpt"))["state_dict"]["model.scale"]
    assert read_weights("run").tensors["scale"] == trained > 0.1


@pytest.mark.slow
def test_ending_the_command_ends_its_ranks(command):
    endless = "trainer.devices=2", "trainer.max_steps=1000000", "checkpoint_every=1"
    process = fork("train", *SHALLOW, *endless, "out=run")
    wait_until(Path("run/last.ckpt").exists, process)
    process.send_signal(signal.SIGTERM)
    # The ranks share the output pipe, so it closes only once they are gone too.
    assert "resume=true" in process.communicate(timeout=60)[0]


@pytest.mark.slow
def test_a_training_sweep_merges_under_the_swept_setting(command):
    command("train", "-m", *SHALLOW, "trainer.max_steps=1", "model.hidden=4,8", "out=sweep")
    command("merge", "sweep")
    found = [row["detector"] for row in table("sweep/merged")]
    assert found == ["mmse", "vamp", "unfolded_ep (hidden=4)", "unfolded_ep (hidden=8)"]


@pytest.mark.slow
def test_training_can_start_from_shipped_weights(command):
    steps = "trainer.max_steps=1", "training.learning_rate=1e-6"
    command("train", *SMALL, *steps, "start_from=paths21_qpsk", "out=run")
    torch.testing.assert_close(read_weights("run").tensors, read_weights("paths21_qpsk").tensors)


@pytest.mark.slow
def test_learning_c2_halves_the_ber(command, capsys):
    shorter = (
        "trainer.max_steps=80",
        "trainer.val_check_interval=80",
        "training.validation_frames=16",
    )
    command("train", "experiment=learn_c2", *shorter, "snr_db=0", "max_frames=16", "out=run")
    learned = capsys.readouterr().out.partition("Learned transmitter: ")[2].split()[0]
    point = "scenario=two_path_apart", "detectors=[ml]", "snr_db=20", "min_frame_errors=300"
    command("compare", *point, "waveforms.afdm.c2=0.618", "out=before")
    command("compare", *point, learned, "out=after")
    assert float(table("after")[0]["ber"]) < float(table("before")[0]["ber"]) / 2


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in EXPERIMENTS if not name.startswith(COMPARED)])
def test_every_training_experiment_runs(command, name):
    own = []
    if name == "measured_amplifier":
        for end, samples in zip(("input", "output"), recordings(), strict=True):
            np.save(end, samples)
            own.append(f"scenario.transmitter.amplifier.{end}_file={end}.npy")
    if name == "recorded_interferer":
        np.save("capture", recordings()[0])
        own += ["scenario.receiver.interferer.file=capture.npy", "sir_db=0"]
    if name in ("interference_qpsk", "quickstart_interferer"):  # the tuning would take a minute
        own += ["sir_db=0", "detectors=[best_classical,vamp]", "detectors.best_classical.frames=8"]
    if name == "captures":
        Path("file").write_bytes(bytes(30))
        own += [f"recording={runs.send('input=file', 'packet_bytes=10', 'out=tx')}"]
    short = "snr_db=30", "max_frames=2", "training.validation_frames=1", "trainer.max_steps=2"
    quiet = {"operation_frames": 0, "loggers": []}
    runs.train(f"experiment={name}", "training.batch_size=2", *short, *own, **quiet, out="run")
    detectors = [row["detector"] for row in table("run")]
    assert {"mmse", "vamp"} & set(detectors)
    assert ("ml" in detectors) == table("run")[0]["scenario"].startswith("two_path")
    assert read_weights("run").header.model in detectors
    if name == "learn_constellation":
        assert at.load_detector("run").constellation.amplitudes != [1, 3, 5, 7]
        with pytest.warns(UserWarning, match="to use it, add 'amplitudes="):
            command("compare", "constellation=qam64", "trained=[run]", *SMALL[2:], "out=other")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("model=unfolded", "model must be one of"),
        ("trainer.max_step=5", "did you mean max_steps"),
        ("trainer.accelerator=quantum", "trainer: .*accelerator"),
        ("training.batch_size=0", "training: batch_size"),
        ("learn=[c3]", "learn must be one of"),
        ("model=ml scenario=two_path_apart", "nothing to train"),
        ("model=unfolded_receiver", "needs frames with a pilot"),
        ("start_from=paths21_qam16", "for qam16"),
        ("start_from=paths21_qpsk model=oampnet", "do not fit"),
        ("snr_db=[ten]", "snr_db must be"),
        ("trainer.max_time=00:00:00:01", "max_time cannot be set"),
        ("trainer.precision=16-true", "use 16-mixed"),
        ("trainer.callbacks=[]", "list them as callbacks="),
        ("optimizer.momentum=0.9", "optimizer: each setting must be one of"),
        ("optimizer.lr=-1", "optimizer: Invalid learning rate"),
        ("scheduler.warm_up=-1", "scheduler: warm_up must be"),
        ("callbacks=[early_stop]", "callbacks must be one of"),
        ("training.loss=mse", "write loss="),
        ("learn=[precoder]", "learn must be one of"),
        ("training=null", "training must be a mapping"),
    ],
)
def test_a_mistake_is_named_before_training(command, mistake, message):
    with pytest.raises(at.InputError, match=message):
        runs.train(*mistake.split(), "out=run")
    assert list(Path().iterdir()) == []
