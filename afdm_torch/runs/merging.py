"""One table and one figure from several runs, such as those of a sweep."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from afdm_torch.evaluation.points import IDEAL_HARDWARE, Curve, Point
from afdm_torch.evaluation.storage import COUNTS_FILE, POINTS_FILE, TABLE_FILES, Results
from afdm_torch.reports.charts import MEASURED_AXES
from afdm_torch.reports.folder import View
from afdm_torch.reports.quantities import quantities_of
from afdm_torch.runs import gathering, run_folder, swept, trained_link
from afdm_torch.runs.study import report
from afdm_torch.runs.swept import Source
from afdm_torch.support import building
from afdm_torch.support.checks import InputError
from afdm_torch.support.escaping import say


def merge(
    folders: list[Path],
    out: Path | None,
    overwrite: bool,
    x: str | Sequence[str] | None,
    options: Mapping,
) -> list[Point]:
    out = out or folders[0] / "merged"
    runs = gathering.gather(folders, out)
    sources = _sources(runs)
    quantities_of(source.point for source in sources)  # which refuses a mix of kinds
    keys = [key.strip() for key in (x.split(",") if isinstance(x, str) else x or [])]
    is_set = any(name.endswith(".nmse_db") for source in sources for name in source.settings)
    is_measured = keys and keys[0] in MEASURED_AXES and not (keys[0] == "nmse_db" and is_set)
    view = View.of({**options, "x": keys.pop(0) if is_measured else None})
    if "snr_db" in keys or "ebn0_db" in keys:
        raise InputError("--x: the SNR is no setting of a curve; choose SNRs with --snr-db")
    if keys:
        whole = trained_link.with_shared_notes([source.point for source in sources])
        sources = [swept.Source(p, own.settings) for p, own in zip(whole, sources, strict=True)]
    sources = swept.along(sources, keys)
    points = view.applied(_pooled(sources))
    if (out / COUNTS_FILE).exists():
        raise InputError(f"--out: {out} is a run's own folder; choose another")
    if any((out / name).exists() for name in TABLE_FILES) and not overwrite:
        raise InputError(f"--out: {out} already holds results; choose another or --overwrite")
    with run_folder.claim(out, overwrite):
        Results(points, {}, sources=runs).save(out / POINTS_FILE)
        report(out, points, {}, view)
    swept.advise(sources, points)
    return points


def _sources(runs: list[Results]) -> list[Source]:
    """Each point with its settings. Of a script's points, only what it declared is known."""
    sources = []
    for run in runs:
        if run.script is None:
            sources += [Source(p, _settings_of(p.curve, run.settings)) for p in run.points]
            continue
        if len({point.place for point in run.points}) < len(run.points):
            raise InputError(f"{run.script} holds a curve twice at one SNR; name the two apart")
        others = [other for other in runs if other is not run]
        unlike = [other for other in others if not (_is_seeded(run) and _is_seeded(other))]
        taken = {point.curve for other in unlike for point in other.points}
        if taken & {point.curve for point in run.points}:
            say(f"Keeping {run.script} apart: its frames or settings may be those of another run")
        # Folders in different places may have one name.
        twins = [id(other) for other in runs if other.script == run.script]
        name = run.script + f" {twins.index(id(run)) + 1}" * (len(twins) > 1)
        for point in run.points:
            curve = _renamed(point.curve, {"folder": name} if point.curve in taken else {})
            sources.append(Source(replace(point, curve=curve), building.flatten(run.settings)))
    return sources


def _is_seeded(run: Results) -> bool:
    return run.script is not None and run.settings.get("seed") is not None


def _pooled(sources: list[Source]) -> list[Point]:
    """Pool the points that differ only in seed, and label apart those that differ in more."""
    by_seed: dict[tuple, dict[object, Point]] = {}
    for point, source in zip(_by_revision(_labelled_apart(sources)), sources, strict=True):
        seeds, seed = by_seed.setdefault(point.place, {}), str(source.settings.get("seed"))
        # Runs with one seed drew the same frames, so the longest contains the others.
        if seed not in seeds or _fullness(point) > _fullness(seeds[seed]):
            seeds[seed] = point
    merged = []
    for first, *others in (seeds.values() for seeds in by_seed.values()):
        counts = sum((point.counts for point in others), first.counts)
        merged.append(replace(first, counts=counts, cost=sum((p.cost for p in others), first.cost)))
    return merged


def _fullness(point: Point) -> tuple[int, int, int]:
    return point.counts.frames, len(point.counts.depths), point.cost.frames


def _by_revision(points: list[Point]) -> list[Point]:
    """A curve that two revisions have simulated at one SNR becomes a curve for each."""
    distinct = dict.fromkeys((point.place, point.revision) for point in points)
    places = Counter(place for place, _ in distinct)
    split = dict.fromkeys(curve for (curve, *_), revisions in places.items() if revisions > 1)
    for curve in split:
        say(f"Not pooling the revisions of {curve.detector} on {curve.waveform}: they differ")
    return [
        replace(p, curve=_renamed(p.curve, {"revision": p.revision})) if p.curve in split else p
        for p in points
    ]


def _renamed(curve: Curve, changes: dict[str, str]) -> Curve:
    return curve._replace(detector=building.labelled(curve.detector, changes))


def _settings_of(curve: Curve, settings: dict) -> dict[str, object]:
    """The run's settings that bear on one curve."""
    own = settings | {
        "waveforms": settings.get("waveforms", {}).get(curve.waveform),
        "detectors": settings.get("detectors", {}).get(curve.detector.removesuffix(IDEAL_HARDWARE)),
    }
    own.pop("per_depth", None)  # it adds counts, and changes none
    if curve.estimator in ("perfect", "learned"):
        own.pop("estimator", None)
    return run_folder.flat_settings(own)


def _labelled_apart(sources: list[Source]) -> list[Point]:
    """Each point under a name that has the settings in which it differs from its namesakes."""
    namesakes: dict[Curve, list[dict]] = defaultdict(list)
    for source in sources:
        if source.settings not in namesakes[source.point.curve]:
            namesakes[source.point.curve].append(source.settings)
    brief = defaultdict(list)
    for curve, group in namesakes.items():
        for settings in group:
            brief[_labelled(curve, settings, group)].append(settings)

    def name(curve: Curve, settings: dict[str, object]) -> Curve:
        is_ambiguous = bool(swept.differing(brief[_labelled(curve, settings, namesakes[curve])]))
        return _labelled(curve, settings, namesakes[curve], in_full=is_ambiguous)

    # A name follows from the curve and the settings, which many points share.
    kinds = {(own.point.curve, own.described()): own.settings for own in sources}
    names = {kind: name(kind[0], settings) for kind, settings in kinds.items()}
    return [replace(own.point, curve=names[own.point.curve, own.described()]) for own in sources]


def _labelled(curve: Curve, settings: dict, namesakes: list[dict], in_full: bool = False) -> Curve:
    varying = swept.differing(namesakes)
    # The weights' fingerprint is a last resort, for models that nothing else tells apart.
    legible = [key for key in varying if key != "detectors.weights"]
    alike = [n for n in namesakes if all(n.get(key) == settings.get(key) for key in legible)]
    varying = varying if swept.differing(alike) else legible
    for field, group in swept.SETTINGS_OF_FIELD.items():
        own = [key for key in varying if key.startswith(group)]
        varying = [key for key in varying if key not in own]
        changes = {key: settings[key] for key in own if settings.get(key) is not None}
        label = building.labelled(getattr(curve, field), changes, in_full)
        curve = curve._replace(**{field: label})
    return curve
