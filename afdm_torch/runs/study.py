"""Points in a run folder, for afdm-compare, afdm-sense and the end of afdm-train."""

import copy
import shlex
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from afdm_torch.evaluation import engine
from afdm_torch.evaluation.mistakes import warn_if_never_loaded
from afdm_torch.evaluation.points import FIRST_REVISION, Point
from afdm_torch.evaluation.revisions import revision_of
from afdm_torch.evaluation.storage import COUNTS_FILE, Results, read_results
from afdm_torch.link import Link
from afdm_torch.modem.captures import CapturedLink
from afdm_torch.reports import sensing
from afdm_torch.reports.folder import View, write_views
from afdm_torch.reports.tables import terminal_table
from afdm_torch.reports.typesetting import checked_columns, terminal_summary
from afdm_torch.runs import requeuing, run_folder, settings
from afdm_torch.runs.config import Run
from afdm_torch.runs.trained import Entry, trained_of
from afdm_torch.scenario import Scenario
from afdm_torch.sensing.radar import Radar
from afdm_torch.support import building, cluster
from afdm_torch.support.checks import InputError
from afdm_torch.support.errors import warn
from afdm_torch.support.label_notes import bare
from afdm_torch.weights.file import fingerprint
from afdm_torch.weights.loading import link_tensors

_SECONDS_BETWEEN_SAVES = 2.0
_EXTENSIBLE = ("waveforms", "detectors")


class Study:
    """Points in a run folder, which are simulated, stored, resumed and reported.

    A subclass plans the `jobs`, with the models of the config's `group`.
    """

    run: Run
    seed: int
    limits: engine.Limits
    jobs: list[engine.Job]
    points: list[Point]
    superseded: list[Point]
    identity: dict
    group, per_depth, operation_frames = "detectors", False, 0

    def built(
        self, links: dict[str, Link], device: torch.device, extra: dict[str, Entry] | None
    ) -> tuple[dict[str, dict[str, nn.Module]], dict]:
        """Each waveform's models by their labels, and the settings that identify each."""
        run, link = self.run, next(iter(links.values()))
        torch.manual_seed(self.seed)
        nodes, trained = settings.group(run, self.group), dict(extra or {})
        if both := nodes.keys() & trained.keys():
            raise InputError(f"trained: the label {min(both)} is a detector's; choose another")
        trained |= trained_of(run, link, {*nodes, *trained}, run.config.get("model"))
        for name, entry in trained.items():
            entry.warn_if_trained_on(name, link.tested if isinstance(link, CapturedLink) else set())
        models, described = {}, nodes | {name: entry.identity for name, entry in trained.items()}
        for waveform, own in links.items():
            listed = settings.detectors_of(run, own.to(device), self.group)
            for name, model in listed.items():
                warn_if_never_loaded(name, model)
            for name, entry in trained.items():
                label = entry.label(name, run.config, waveform)
                listed[label], described[label] = entry.model, entry.identity
            models[waveform] = {name: model.to(device) for name, model in listed.items()}
        return models, described

    def restore(self, folder: Path) -> None:
        """Take up the folder's counts. Points that are no longer asked for stay in the reports."""
        if not (folder / COUNTS_FILE).exists():
            return
        saved = read_results(folder / COUNTS_FILE)
        before, now = saved.settings, copy.copy(self.identity)
        for key in _EXTENSIBLE:
            now[key] = before.get(key, {}) | now[key]
            before[key] = now[key] | before.get(key, {})
        for name, node in now["detectors"].items():
            if before["detectors"][name].get("weights") != node.get("weights"):
                raise InputError(
                    f"cannot resume {folder}: its curve {name} came from other weights; label "
                    "the new ones apart, as in 'trained=[{weights:PATH,name:LABEL}]'"
                )
            # How the same weights were trained is a record, which releases may word apart.
            before["detectors"][name] = before["detectors"][name] | {"trained": node.get("trained")}
        run_folder.refuse_changes(folder, before, now)
        self.identity = now
        self._take_up(saved, folder)

    def _take_up(self, saved: Results, folder: Path) -> None:
        """A point of another revision stays if it is complete, and is set aside if it is not."""
        planned = {point.place: point for point in self.points}
        afresh: dict[str, list[str]] = {}
        self.superseded = saved.superseded
        for old in saved.points:
            self._bring_up_to_date(old)
            point = planned.setdefault(old.place, old)
            if old.revision == point.revision or self.limits.are_met(old.counts):
                point.counts, point.revision, point.cost = old.counts, old.revision, old.cost
                continue
            self.superseded.append(old)
            change = (
                f"{old.curve.detector} on {old.curve.waveform} was simulated with revision "
                f"{old.revision}, and now decides as revision {point.revision}"
            )
            afresh.setdefault(change, []).append(f"{old.snr_db:g}")
        for change, snrs in afresh.items():
            warn(
                f"{change}. Their frames are not pooled: it starts afresh at {', '.join(snrs)} dB. "
                f'The old counts are kept under "superseded" in {folder / COUNTS_FILE}'
            )
        self.points = list(planned.values())

    def _bring_up_to_date(self, old: Point) -> None:
        """Earlier releases said less in labels, and counted a prefix's energy less exactly."""
        for job in self.jobs:
            if [*map(bare, job.point.curve)] == [*map(bare, old.curve)]:
                old.curve, offset = job.point.curve, job.point.ebn0_db - job.point.snr_db
                if abs(old.snr_db + offset - old.ebn0_db) > 1e-6:
                    old.ebn0_db = old.snr_db + offset

    def _save(self, folder: Path) -> None:
        Results(self.points, self.identity, self.superseded).save(folder / COUNTS_FILE)

    def lead(self, folder: Path, sharded: bool = False) -> None:
        """Simulate, saving on the way; whatever ends it, report what was done."""
        last_save = time.monotonic()

        def save_if_due() -> None:
            nonlocal last_save
            if time.monotonic() - last_save > _SECONDS_BETWEEN_SAVES:
                self._save(folder)
                last_save = time.monotonic()

        self._save(folder)
        if sharded:
            dist.broadcast_object_list([job.point for job in self.jobs])
        try:
            with requeuing.on_warning_signal(cluster.requeue):
                engine.count_costs(self.jobs, self.operation_frames, self.seed)
                engine.simulate(
                    self.jobs, self.limits, self.seed, save_if_due, sharded, self.per_depth
                )
        except KeyboardInterrupt:
            print(f"Interrupted. Continue with resume=true out={shlex.quote(str(folder))}")
            raise
        finally:
            self._save(folder)
            report(folder, self.points, building.flatten(self.run.config), View())

    def follow(self) -> None:
        """The part of every rank but the first."""
        points = [job.point for job in self.jobs]
        dist.broadcast_object_list(points)
        for job, saved in zip(self.jobs, points, strict=True):
            job.point.counts, job.point.revision = saved.counts, saved.revision
        with requeuing.on_warning_signal(None):
            engine.simulate(
                self.jobs, self.limits, self.seed, sharded=True, per_depth=self.per_depth
            )


def link_identity(run: Run, scenario: Scenario, links: Mapping[str, Link]) -> dict:
    """The settings that decide what reaches a detector, and the revisions of the link's parts."""
    link = next(iter(links.values()))
    content = getattr(scenario.paths, "fingerprint", None)
    described = run.config["scenario"] | {"file content": content}
    described["target order"] = list(link.scene.targets) if isinstance(link, Radar) else None
    described["recording content"] = getattr(link, "fingerprint", None)
    # Mappings compare equal in any order, but the order gives each user its streams.
    described["user order"] = list(getattr(scenario.paths, "user_names", ())) or None
    for stages in (link.transmitter, link.receiver):
        for name, stage in stages.items():
            described[f"{name} file content"] = getattr(stage, "fingerprint", None)
        described[f"{stages.side} order"] = list(stages) if len(stages) > 1 else None
    is_loaded = run.config.get("link_from") is not None
    points = link.constellation.custom_points
    parts = link.constellation, link.precoder, link.transmitter, link.receiver
    return {
        "scenario": _revised(described, *scenario.user_channels, *parts),
        "code": _revised(run.config.get("code"), link.code),
        "waveforms": {
            name: _revised(run.config["waveforms"][name], own.waveform)
            for name, own in links.items()
        },
        "constellation": link.constellation.name,
        "amplitudes": run.config["amplitudes"],
        "points": points and [[round(part, 9) for part in point] for point in points],
        "link weights": fingerprint(link_tensors(link)) if is_loaded else None,
        "estimator": run.config.get("estimator") or None,
    }


def _revised(node: Any, *parts: object) -> Any:
    """Without a word on the first revision, as in runs that were stored before there were any."""
    revision = revision_of(*parts)
    return node if revision == FIRST_REVISION else node | {"revision": revision}


def report(folder: Path, points: list[Point], hyperparameters: dict, view: View) -> None:
    # Neither a closed pipe nor a full disk may take the other report with it.
    is_radar = any(point.is_sensing for point in points)
    try:
        write_views(folder, points, hyperparameters, view)
    finally:
        print(sensing.terminal_table(points) if is_radar else terminal_table(points, view.x))
    if not is_radar and len({point.curve for point in points if point.counts.frames}) > 1:
        print(f"\n{terminal_summary(view.summary(points), checked_columns(view.columns))}")
    # These are for copying, so they are kept short and never wrapped.
    place = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    own = "ber.png is the figure, and ber.csv and ber_summary.csv have every number"
    if is_radar:
        own = "range_rmse.png is the main figure, and sensing.csv has every number"
    print(
        f"\nResults are in the folder {place}\n  {own}.\n"
        f"View them with: tensorboard --logdir {shlex.quote(str(place))}\n"
        "then open http://localhost:6006/?smoothing=0 (smoothing bends BER curves)"
    )
