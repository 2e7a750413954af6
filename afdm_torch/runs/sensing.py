"""A configured comparison of a radar's estimators, for afdm-sense and the end of afdm-train."""

from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

from afdm_torch.evaluation import engine
from afdm_torch.evaluation.points import Curve, Point
from afdm_torch.evaluation.revisions import revision_of
from afdm_torch.evaluation.target_counts import TargetCounts, measure_targets
from afdm_torch.link import Link
from afdm_torch.reports import radar_pictures
from afdm_torch.reports.figures import save_figure
from afdm_torch.reports.folder import RADAR_FILES
from afdm_torch.reports.tables import csv_of
from afdm_torch.runs import settings
from afdm_torch.runs.config import Run
from afdm_torch.runs.study import Study, link_identity
from afdm_torch.runs.trained import Entry
from afdm_torch.scenario import Scenario
from afdm_torch.sensing.ambiguity import ambiguity
from afdm_torch.sensing.estimator import Estimator, TargetEstimator, estimates_targets
from afdm_torch.sensing.radar import Radar
from afdm_torch.support import checks, files
from afdm_torch.support.checks import InputError
from afdm_torch.support.errors import about

_DEFAULT_GRID = "-20:5:20"
_TRIAL_FRAMES = 256
_NOT_FOR_RADAR = "ebn0_db", "sir_db", "recording", "code", "estimator", "per_depth", "learn"


def radars_of(run: Run) -> tuple[Scenario, dict[str, Link]]:
    for key in (key for key in _NOT_FOR_RADAR if run.config.get(key)):
        raise InputError(f"{key} is no setting of a radar; leave it out")
    scenario = settings.scenario_of(run)
    links = settings.links_of(run, scenario, settings.constellation_of(run, scenario))
    return scenario, {name: Radar(scenario, link) for name, link in links.items()}


class Sensing(Study):
    """The arguments are those of `Comparison`."""

    group = "estimators"

    def __init__(
        self,
        run: Run,
        scenario: Scenario,
        links: dict[str, Link],
        device: torch.device,
        extra: dict[str, Entry] | None = None,
        learned: object = (),
    ) -> None:
        self.run, config = run, run.config
        self.radars = {name: own for name, own in links.items() if isinstance(own, Radar)}
        self.seed = checks.whole("seed", config["seed"], 0, 2**63)
        self.limits = engine.Limits(1, config["max_frames"])
        asked = _DEFAULT_GRID if config["snr_db"] is None else config["snr_db"]
        self.grid, self.jobs = settings.decibels("snr_db", asked), []
        self.models, described = self.built(links, device, extra)
        for waveform, radar in self.radars.items():
            if not self.models[waveform]:
                raise InputError("nothing to compare: list at least one of estimators or trained")
            radar.eval().check()
            for name, model in self.models[waveform].items():
                with about(f"estimators: {name}"):
                    _try(model.eval(), radar)
                curve = Curve(scenario.name, waveform, radar.constellation.name, "", name)
                self.jobs += [_job(curve, snr_db, radar, model) for snr_db in self.grid]
        self.points, self.superseded = [job.point for job in self.jobs], []
        self.identity = link_identity(run, scenario, links)
        self.identity |= {"seed": self.seed, "detectors": described}

    def lead(self, folder: Path, sharded: bool = False) -> None:
        super().lead(folder, sharded)
        name = list(next(iter(self.models.values())))[-1]
        last = {waveform: list(own.values())[-1] for waveform, own in self.models.items()}
        found = {waveform: ambiguity(radar, self.seed) for waveform, radar in self.radars.items()}
        figures = (
            radar_pictures.range_speed_figure(self.radars, last, name, self.grid[-1], self.seed),
            radar_pictures.ambiguity_figure(found),
        )
        *pictures, table = RADAR_FILES
        rows = [
            {"waveform": k, **own._asdict(), "format_version": 1} for k, (_, own) in found.items()
        ]
        files.write_atomically(folder / table, csv_of(rows))
        with SummaryWriter(folder / "tensorboard" / "curves" / "report") as writer:
            for file, figure in zip(pictures, figures, strict=True):
                save_figure(figure, folder / file)
                writer.add_figure(f"{Path(file).stem}/figure", figure, 0, close=False)


def _try(model: nn.Module, radar: Radar) -> None:
    if not estimates_targets(model):
        raise InputError(
            "an estimator's forward must take (y, x, waveform, noise_var), under these names. A "
            "detector belongs in afdm-compare"
        )
    for own in (part for part in model.modules() if isinstance(part, Estimator)):
        for name, needed in _unfit_settings(own, radar).items():
            raise InputError(
                f"it has {name}={getattr(own, name):g}, and these targets need {needed:g}; set "
                f"estimators.NAME.{name}, or for stored weights write "
                f"'trained=[{{weights:PATH,{name}:{needed!r}}}]'"
            )
    measure_targets(model, radar(1, 20.0, seed=0), radar)


def _unfit_settings(own: Estimator, radar: Radar) -> dict[str, float]:
    """With the values that would fit. An estimator must reach all targets, and be told no lie."""
    scene, count = radar.scene, len(radar.scene.targets)
    least = {"max_delay": scene.max_delay, "max_doppler": scene.max_doppler, "most": count}
    if isinstance(own, TargetEstimator):
        if own.count not in (None, count):
            return {"count": count}
        drawn = scene.draw(_TRIAL_FRAMES, np.random.default_rng(0))
        strongest = drawn.places.take_along_dim(drawn.gains.abs().argmax(1)[:, None, None], 2)
        apart = ((drawn.places - strongest) / torch.tensor([[1], [scene.cell]])).norm(dim=1).amax(1)
        if own.beyond > (nearest := round(float(apart.min()), 2)):
            return {"beyond": nearest}
        least |= {} if own.within is None else {"within": round(float(apart.max()), 2)}
    return {name: value for name, value in least.items() if getattr(own, name) < value - 1e-9}


def _job(curve: Curve, snr_db: float, radar: Radar, model: nn.Module) -> engine.Job:
    overhead, revision = 0.0 if radar.layout is None else radar.layout.overhead, revision_of(model)
    facts = snr_db, snr_db, overhead, radar.bits_per_sample, False
    point = Point(curve, *facts, counts=TargetCounts(), revision=revision)  # type: ignore[arg-type]
    return engine.Job(point, radar, model, revision, measure_targets)
