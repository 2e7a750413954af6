"""A configured comparison of receivers, for afdm-compare and for the end of afdm-train."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from afdm_torch.evaluation import engine
from afdm_torch.evaluation.points import SIR, Name
from afdm_torch.interference.base import interferers_among
from afdm_torch.link import Link
from afdm_torch.runs import settings
from afdm_torch.runs.config import Run, shipped_config
from afdm_torch.runs.study import Study, link_identity
from afdm_torch.runs.trained import Entry
from afdm_torch.scenario import Scenario
from afdm_torch.support import building, checks
from afdm_torch.support.checks import InputError

# For a config that predates them.
_LATE_DEFAULTS = {"per_depth": False, "operation_frames": 64, "add_best_classical": True}
_SNR_BESIDE_SIR = 20.0
_MOST_BELOW_RECORDING = 21  # dB


class Comparison(Study):
    """Building one checks the whole config and writes nothing.

    `extra` adds detectors that the config does not list, each with settings that identify it.
    `learned` names the parts of the links that were just trained.
    """

    def __init__(
        self,
        run: Run,
        scenario: Scenario,
        links: dict[str, Link],
        device: torch.device,
        extra: dict[str, Entry] | None = None,
        learned: Sequence[str] = (),
    ) -> None:
        config, link = run.config, next(iter(links.values()))
        self.run, self.seed = run, checks.whole("seed", config["seed"], 0, 2**63)
        self.limits = engine.Limits(config["min_frame_errors"], config["max_frames"])
        if link.test_frames < self.limits.max_frames:
            self.limits = replace(self.limits, max_frames=int(link.test_frames))
        late = _LATE_DEFAULTS | {k: config[k] for k in _LATE_DEFAULTS if config[k] is not None}
        self.per_depth = checks.flag("per_depth", late["per_depth"])
        counted = checks.whole("operation_frames", late["operation_frames"])
        self.operation_frames = min(counted, self.limits.max_frames)
        is_wanted = checks.flag("add_best_classical", late["add_best_classical"])
        if is_wanted and interferers_among(link.receiver):
            best = {"best_classical": shipped_config("detectors/best_classical")}
            config["detectors"] = best | settings.group(run, "detectors")  # first, as the baseline
        models, described = self.built(links, device, extra)
        estimator = settings.estimator_of(run, link)
        changed = {"learned": ", ".join(learned)} if learned else {}
        changed |= {"link_from": config["link_from"]} if config["link_from"] is not None else {}
        title = Name.of(building.labelled(scenario.name, changed))
        if config.get(SIR) is not None and len(interferers_among(link.receiver)) == 1:
            title = title.without(SIR, [Name("")])  # at most the training had it
        self.jobs = engine.plan(
            str(title),
            links,
            models,
            _grid(config, link),
            config["ebn0_db"] is not None,
            estimator and estimator.to(device),
            None if config.get(SIR) is None else settings.decibels(SIR, config[SIR]),
        )
        self.points = [job.point for job in self.jobs]
        self.superseded = []
        self.identity = link_identity(run, scenario, links) | {
            "seed": self.seed,
            "per_depth": self.per_depth or None,
            "detectors": described,
        }


def _grid(config: dict, link: Link) -> list[float]:
    if math.isinf(highest := link.highest_snr_db):
        return _asked_grid(config, link)
    if config["snr_db"] is None and config["ebn0_db"] is None:
        return [*range(0, min(math.ceil(highest), _MOST_BELOW_RECORDING), 2), highest]
    grid, offset = _asked_grid(config, link), link.ebn0_db(0) * (config["ebn0_db"] is not None)
    if max(grid) - offset > highest:
        raise InputError(
            f"the recording's SNR is {highest:g} dB, and noise can only be added; ask for no "
            "higher one, or set snr_db=null"
        )
    return grid


def _asked_grid(config: dict, link: Link) -> list[float]:
    if config["ebn0_db"] is not None:
        if config["snr_db"] is not None:
            raise InputError("give snr_db or ebn0_db, not both; snr_db=null clears it")
        return settings.decibels("ebn0_db", config["ebn0_db"])
    if config["snr_db"] is None and config.get(SIR) is not None:
        return [_SNR_BESIDE_SIR]
    bits = link.constellation.bits_per_symbol
    default = f"0:2:{20 if bits <= 2 else 30 if bits <= 8 else 50}"
    return settings.decibels("snr_db", default if config["snr_db"] is None else config["snr_db"])
