"""The folder of a run: never overwritten unasked, never resumed under other settings."""

import json
import platform
import re
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from importlib import metadata
from pathlib import Path

import filelock
import torch
from omegaconf import OmegaConf

from afdm_torch.evaluation.storage import COUNTS_FILE, POINTS_FILE, SENSING_FILE, TABLE_FILES
from afdm_torch.reports.folder import RADAR_REPORTS, REPORT_FILES, asked_figures
from afdm_torch.runs import requeuing, sweeps
from afdm_torch.runs.config import Run
from afdm_torch.scenario import Scenario
from afdm_torch.support import building, checks, files
from afdm_torch.support.checks import InputError
from afdm_torch.weights.file import WEIGHTS_FILE

CONFIG_FILE = "config.yaml"
_CHECKPOINT_FILE = "last.ckpt"  # importing the name from training would load Lightning
_METRICS_FILE = "metrics.csv"
_TRAINED = (_CHECKPOINT_FILE, WEIGHTS_FILE)
_RESULTS = [
    *(CONFIG_FILE, "environment.json", COUNTS_FILE, POINTS_FILE, *REPORT_FILES),
    *("analysis.txt", *_TRAINED),
]
_PACKAGES = ["afdm-torch", "torch", "numpy", "numba", "scipy", "lightning", "hydra-core"]


@contextmanager
def claim(
    folder: Path,
    overwrite: object,
    resume: object = None,
    trains: bool = False,
    more: Sequence[str] = (),
) -> Iterator[None]:
    """Hold `folder` for one run. `overwrite` removes an earlier run's files and no others.

    `resume` is None for a command that cannot resume. `more` names files of its own.
    """
    checks.flag("overwrite", overwrite)
    if resume is not None and checks.flag("resume", resume) and overwrite:
        raise InputError("resume=true and overwrite=true exclude each other")
    if not trains and any((folder / name).exists() for name in _TRAINED):
        raise InputError(f"out: {folder} holds a trained model; choose another out=")
    lock = filelock.FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"out: another run is working in {folder}") from None
    except OSError as error:
        raise InputError(f"out: cannot write to the folder {folder} ({error.strerror})") from None
    try:
        # In any other folder, files of these names may be the user's own.
        more = [*more, *RADAR_REPORTS * (folder / SENSING_FILE).exists()]
        earlier = [folder / name for name in (*_RESULTS, *more) if (folder / name).exists()]
        if earlier and not (resume or overwrite):
            raise InputError(
                f"out: {folder} already holds a run ({earlier[0].name}); choose another out=, "
                + "continue it with resume=true, " * (resume is not None)
                + "or replace it with overwrite=true"
            )
        # Without its state file, resuming would start afresh on top of finished results.
        state, results = _CHECKPOINT_FILE if trains else COUNTS_FILE, {*TABLE_FILES, *_TRAINED}
        if resume and not (folder / state).exists() and results & {path.name for path in earlier}:
            raise InputError(f"cannot resume {folder}: it holds results but no {state}")
        # A file of this name may be the user's own, unless a training left it.
        logs = [folder / _METRICS_FILE] * (trains and bool(earlier) and _logged_metrics(folder))
        for path in earlier + logs + asked_figures(folder) if overwrite else []:
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()
        yield
    finally:
        lock.release()


def _logged_metrics(folder: Path) -> bool:
    paths = folder / CONFIG_FILE, folder / _METRICS_FILE
    return all(map(Path.exists, paths)) and "training.CSVLogger" in files.read_text(paths[0])


def record(run: Run) -> None:
    """Write the resolved config, and add this start's versions to those of earlier ones."""
    folder, config = run.out, run.config
    sweeps.enter(folder, run.sweep, config["overwrite"])
    requeuing.stamp(run)
    path = folder / "environment.json"
    try:
        starts = list(json.loads(files.read_text(path))["starts"])
    except (OSError, ValueError, KeyError, TypeError):
        starts = []
    names = *_PACKAGES, "sionna-no-rt"
    now = {name: dist.version for name in names for dist in metadata.distributions(name=name)}
    now |= {"python": platform.python_version(), "platform": platform.platform()}
    now["threads"] = str(torch.get_num_threads())
    content = {"format_version": 1, "starts": starts if now in starts else [*starts, now]}
    files.write_atomically(folder / CONFIG_FILE, OmegaConf.to_yaml(dict(config)))
    files.write_atomically(path, json.dumps(content, indent=1))


def flat_settings(settings: Mapping) -> dict[str, object]:
    """Under dotted keys, where a setting that is absent or empty has its default.

    So a folder stored before a key existed equals one that leaves the key alone.
    """
    flat = {key: value for key, value in building.flatten(settings).items() if value != {}}
    owners: dict[str, Callable] = {"scenario.": Scenario} if "scenario" in settings else {}
    for key, target in flat.items():
        # Only the package's own, since a stranger's file must not choose what is imported.
        if key.endswith("_target_") and re.fullmatch(r"afdm_torch(\.[a-zA-Z]\w*)+", str(target)):
            with suppress(InputError):
                owners[key.removesuffix("_target_")] = building.locate(key, target)
    for prefix, owner in owners.items():
        defaults = building.defaults_of(owner, with_lists=True)
        flat = {prefix + key: value for key, value in defaults.items()} | flat
    return flat


def differences(before: Mapping, now: Mapping) -> list[str]:
    old, new = flat_settings(before), flat_settings(now)
    changed = sorted(key for key in old | new if old.get(key) != new.get(key))
    # These were defaults and are now measured. A recording's fingerprint tells if that matters.
    measured = ("oversampling", 4, None), ("delay", 0, None)
    changed = [k for k in changed if (k.split(".")[-1], old.get(k), new.get(k)) not in measured]
    absent = {key: 1 if key.endswith(".revision") else None for key in changed}
    was, has = absent | old, absent | new
    return [f"{key} was {was[key]!r} and is now {has[key]!r}" for key in changed]


def refuse_changes(folder: Path, before: Mapping, now: Mapping) -> None:
    if changes := differences(before, now):
        more = f"; and {len(changes) - 6} more" if len(changes) > 6 else ""
        raise InputError(
            f"cannot resume {folder} under a changed config: {'; '.join(changes[:6])}{more}. "
            "Restore the setting or choose another out="
        )
