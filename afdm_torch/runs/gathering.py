"""Which results in and below some folders belong in a merge."""

from pathlib import Path

from afdm_torch.evaluation.storage import (
    COUNTS_FILE,
    POINTS_FILE,
    TABLE_FILE,
    TABLE_FILES,
    Results,
    load_results,
)
from afdm_torch.runs.sweeps import REPLACED_FILE, is_sweep
from afdm_torch.support.checks import InputError
from afdm_torch.support.escaping import say


def gather(folders: list[Path], out: Path) -> list[Results]:
    """Each run once. An earlier merge stands for the runs that it pooled."""
    found: dict[Path, Results] = {}
    for folder in folders:
        found |= _results_in(folder.resolve(), out.resolve())
    runs: list[Results] = []
    for place, results in sorted(found.items()):
        if (place / REPLACED_FILE).exists():
            say(f"Leaving out {place}: overwrite replaced its sweep (see its {REPLACED_FILE})")
        elif results.sources and is_sweep(place.parent) and _has_runs(place.parent, found):
            # As in `afdm-merge sweep/*`: it may hold jobs that were replaced since.
            say(f"Leaving out {place}: it is an earlier merge beside the runs that are merged")
        else:
            for run in results.sources or [results]:
                if run not in runs:
                    say(f"Merging {place} (seed {run.settings.get('seed')})")
                    runs.append(run)
    if not runs:
        raise InputError(f"nothing is left to merge; delete a run's {REPLACED_FILE} to use it")
    return runs


def _has_runs(folder: Path, found: dict[Path, Results]) -> bool:
    return any(place.is_relative_to(folder) and not own.sources for place, own in found.items())


def _results_in(folder: Path, out: Path) -> dict[Path, Results]:
    places = {path.parent for name in (COUNTS_FILE, POINTS_FILE) for path in folder.rglob(name)}
    places |= {folder} if (folder / TABLE_FILE).exists() else set()
    # Other programs may have a points.json too.
    places = {p for p in places if any((p / name).exists() for name in (COUNTS_FILE, *TABLE_FILES))}
    found = {place: load_results(place) for place in places}
    if not found:
        raise InputError(f"{folder}: holds no run (no {COUNTS_FILE} in or below it)")
    # A merge further down may hold runs from anywhere, and ones that were replaced since.
    for place in sorted(places - {folder}):
        if found[place].sources and (place == out or folder in found or _has_runs(folder, found)):
            del found[place]
            if place != out:
                say(f"Leaving out {place}, an earlier merge; name it to include it")
    return found
