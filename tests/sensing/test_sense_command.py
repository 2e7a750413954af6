"""afdm-sense, and training and merging its estimators."""

import csv
import shutil
from pathlib import Path

import pytest
import torch
from reference import DATA
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import afdm_torch as at
from afdm_torch import runs, sensing
from afdm_torch.evaluation import curves_figure, load_points
from afdm_torch.runs.sensing import Sensing
from afdm_torch.runs.study import Study
from afdm_torch.training.sensing import RadarTraining

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("command")]
SMALL = "estimators=[ml]", "snr_db=10"
SECOND = "scenario.radar.targets.bus={range_m:300,power_db:-6}"


@pytest.fixture
def no_pictures(monkeypatch, tables_only):
    monkeypatch.setattr("afdm_torch.reports.folder.RADAR_FIGURES", {})
    monkeypatch.setattr(Sensing, "lead", Study.lead)


def table(folder):
    with Path(folder, "sensing.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_it_writes_the_table_the_figures_and_tensorboard(command):
    command("sense", "snr_db=[0,10]", "max_frames=200", "out=run")
    rows = {(row["estimator"], row["snr_db"]): row for row in table("run")}
    ml, cfar = rows["ml", "10.0"], rows["cfar", "10.0"]
    assert (ml["waveform"], ml["detection_rate"]) == ("afdm", "1.0")
    assert ml["range_bound_m"] == cfar["range_bound_m"]  # since they see the same echoes
    deviation = (3 * 0.1 / (2 * torch.pi**2 * 256)) ** 0.5
    assert float(ml["range_bound_m"]) == pytest.approx(deviation * 39.035, rel=0.02)
    assert float(ml["speed_rmse_mps"]) == pytest.approx(deviation * 29.2, rel=4 / 20)
    assert float(ml["false_alarm_rate"]) < 0.04
    for name in ("range_rmse.pdf", "false_alarms.png", "range_speed.png", "ambiguity.png"):
        assert Path("run", name).stat().st_size > 5000
    assert Path("run/ber_pgfplots/speed_rmse.tex").exists() and not Path("run/ber.csv").exists()
    curves = Path("run/tensorboard/curves")
    assert len(EventAccumulator(str(curves / "report")).Reload().Tags()["images"]) == 6
    (bound,) = curves.glob("Cram*")
    assert all("RMSE" in tag for tag in EventAccumulator(str(bound)).Reload().Tags()["scalars"])
    points = load_points("run")
    rmse, found = (
        curves_figure(points, own, style="column").axes[0] for own in (None, "detection")
    )
    assert (rmse.get_yscale(), found.get_yscale()) == ("log", "linear")
    labels = rmse.get_legend_handles_labels()[1]
    assert labels == ["Matched filter with CFAR", "ML", "Cramér-Rao bound"]


def test_a_resumed_run_equals_a_whole_one_and_each_target_has_rows(no_pictures):
    runs.sense(*SMALL, SECOND, "max_frames=100", "out=run")
    (resumed,) = runs.sense(*SMALL, SECOND, "max_frames=300", "out=run", "resume=true")
    (whole,) = runs.sense(*SMALL, SECOND, "max_frames=300", "out=whole")
    assert resumed.counts.frames == 300 and load_points("run") == [resumed]
    assert resumed.counts.rmse("range") == pytest.approx(whole.counts.rmse("range"), rel=1e-4)
    both, car, bus = table("run")
    assert [row["target"] for row in (both, car, bus)] == ["", "car", "bus"]
    assert float(bus["range_bound_m"]) > float(car["range_bound_m"])
    with pytest.raises(at.InputError, match="changed config"):
        runs.sense(*SMALL, "out=run", "resume=true")


def test_merging_pools_seeds_and_draws_against_a_setting(command, no_pictures):
    for seed, frames in (0, 1), (1, 1), (0, 2):
        own = f"seed={seed}", f"scenario.radar.frames={frames}", f"out=all/{seed}{frames}"
        runs.sense(*SMALL, "max_frames=20", *own)
    command("merge", "all", "--x", "frames", "--style", "column")
    rows = table("all/merged")
    assert [(row["scenario.radar.frames"], row["frames"]) for row in rows] == [
        ("1", "40"),
        ("2", "20"),
    ]
    assert len(curves_figure(load_points("all/merged"), "speed_rmse").axes[0].lines) == 2
    with pytest.raises(SystemExit, match="baseline is for error rates"):
        command("merge", "all", "--baseline", "ml", "--out", "other")
    with pytest.raises(SystemExit, match="x must be one of snr_db"):
        command("merge", "all", "--x", "ebn0_db", "--out", "other")
    runs.compare("snr_db=0", "max_frames=2", "operation_frames=0", "out=all/ber")
    with pytest.raises(SystemExit, match="both afdm-sense and afdm-compare"):
        command("merge", "all", "--out", "other")


def test_the_stored_counts_of_the_first_radar_open_and_extend(no_pictures):
    shutil.copytree(DATA / "format_2" / "radar", "run")
    (stored,) = load_points("run")
    (extended,) = runs.sense(*SMALL, SECOND, "max_frames=64", "out=run", "resume=true")
    (fresh,) = runs.sense(*SMALL, SECOND, "max_frames=64", "out=fresh")
    assert (stored.counts.frames, extended.counts.frames) == (32, 64)
    assert extended.counts.bound("speed") == pytest.approx(fresh.counts.bound("speed"), rel=1e-6)


@pytest.mark.parametrize("name", ["threshold", "close", "amplifier"])
def test_each_experiment_trains_and_its_weights_serve_again(name, no_pictures):
    shared = "snr_db=10", "max_frames=8"
    short = "trainer.max_steps=2", "training.batch_size=8", "training.validation_frames=4"
    model = runs.train(f"experiment=radar_{name}", *shared, *short, "loggers=[]", "out=run")
    assert [row["estimator"] for row in table("run")][-1] == "learned_targets"
    stored = at.load_detector("run")
    assert stored.network[-1].weight.any() and stored.max_delay == 18
    assert torch.equal(stored.network[-1].weight, model.network[-1].weight)
    other = [SECOND.replace("range_m:300", "beside:car,cells:0.5")] * (name == "close")
    with pytest.warns(match="trained on another link"):
        runs.sense(*other, *shared, "trained=[run]", "constellation=qam16", "waveforms=[ofdm]")
    with pytest.raises(at.InputError, match="compare it with afdm-sense"):
        runs.compare(*shared, "trained=[run]", "out=ber")


def test_training_learns_an_amplifier_that_it_is_not_told():
    amplifier = at.hardware.Rapp(1, am_pm_deg=20)
    radar = sensing.Radar(at.load_scenario("radar", transmitter={"own": amplifier}))
    model = sensing.LearnedTargetEstimator(radar.scene.max_delay, radar.scene.max_doppler, most=1)
    training = RadarTraining(model, radar, snr_db=30, validation_frames=64)
    before = training.validate()["validation/speed RMSE"]
    at.training.train(model, radar, 60, snr_db=30, batch_size=16, learning_rate=0.02)
    assert training.validate()["validation/speed RMSE"] < before / 3


class Broken(torch.nn.Module):
    def __init__(self, max_delay, max_doppler, fault):
        super().__init__()
        self.ml, self.fault = at.TargetEstimator(max_delay, max_doppler), fault

    def forward(self, y, x, waveform, noise_var):
        found = self.ml(y, x, waveform, noise_var)
        return found[:3] if self.fault == "short" else found._replace(delays=found.delays / 0)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"scenario": "paths21"}, "has no targets"),
        ({"estimators": []}, "nothing to compare"),
        ({"estimators": [{"_target_": Broken, "fault": "short"}]}, "must return delays"),
        ({"estimators": [{"_target_": Broken, "fault": "nan"}]}, "finite places"),
        ({"trained": ["paths21_qpsk"]}, "belongs in afdm-compare"),
        ({"estimators.ml.max_delay": 5}, "has max_delay=5, and these targets need 18"),
        ({"estimators": [{"_target_": Broken, "fault": "", "max_doppler": 1}]}, "max_doppler=1"),
        ({"estimators.ml.count": 2}, "has count=2, and these targets need 1"),
        ({"estimators.ml.most": 1, "scenario.radar.targets.bus.range_m": 9}, "has most=1"),
        ({"estimators.ml.within": 1, "scenario.radar.targets.bus.range_m": 9}, "has within=1"),
        ({"estimators.ml.within": 1, "estimators.ml.beyond": 0.5}, "has beyond=0.5"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*trained on another link")
def test_mistakes_are_named(settings, message):
    with pytest.raises(at.InputError, match=message):
        runs.sense(**settings, out="run")
    assert not Path("run").exists()
