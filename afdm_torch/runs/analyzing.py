"""What the paper's analysis says about a scenario, without simulating it."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from afdm_torch.analysis.pictures import first_pair
from afdm_torch.channels.paths import Paths
from afdm_torch.evaluation.measure import user_names
from afdm_torch.evaluation.points import Point
from afdm_torch.evaluation.storage import COUNTS_FILE, read_results
from afdm_torch.link import Link
from afdm_torch.reports.figures import save_figure
from afdm_torch.reports.styles import falling_back
from afdm_torch.runs import findings, run_folder, settings
from afdm_torch.runs.config import Run
from afdm_torch.runs.diversity_findings import add_c2, add_diversity, with_fixed_paths
from afdm_torch.runs.findings import RESULTS_FILE, Report
from afdm_torch.runs.signal_findings import add_signal
from afdm_torch.runs.study import link_identity
from afdm_torch.scenario import Scenario
from afdm_torch.seeding import Split, batch_rng
from afdm_torch.support import checks, files
from afdm_torch.support.checks import InputError
from afdm_torch.support.escaping import printable
from afdm_torch.waveforms.base import Waveform
from afdm_torch.waveforms.daft import AFDM, OFDM
from afdm_torch.waveforms.otfs import OTFS


@falling_back()
def analyze(run: Run) -> dict:
    config = run.config
    scenario = settings.scenario_of(run)
    waveforms = settings.waveforms_of(run, scenario)
    whole = _links(run, scenario, waveforms)
    links = {name: findings.without_stages(link) for name, link in whole.items()}
    snr_db = settings.decibels("snr_db", config["snr_db"])
    candidates = checks.whole("c2_candidates", config["c2_candidates"], 0, 10**6)
    if config["max_errors"] is not None:
        checks.whole("max_errors", config["max_errors"], 1, 2**40)
    frames = config["signal_frames"]
    frames = None if frames is None else checks.whole("signal_frames", frames, 0, 10**7)
    simulated = _simulated(run, scenario, whole)
    rng = batch_rng(checks.whole("seed", config["seed"]), Split.TEST, 0)
    channels, users = scenario.user_channels, user_names(next(iter(links.values())))
    examples = [first_pair(channel.draw(1, rng), scenario.n) for channel in channels]

    report = Report(values={"format_version": 1, "scenario": scenario.name})
    findings.add_design(report, scenario, config["physical"])
    if scenario.pilot and (full := [name for name, link in links.items() if link.pilots is None]):
        report.notes.append(f"Analysed without the pilot, which has no layout: {', '.join(full)}.")
    if any(link.has_stages for link in whole.values()):
        report.notes.append("Positions, diversity and bounds are for the link without its stages.")
    if left_out := [name for name in waveforms if name not in links]:
        report.notes.append(
            f"Left out but for any overhead, since access=chirps needs AFDM: {', '.join(left_out)}."
        )
    if scenario.paths.antennas != (1, 1):
        whose = f" of user {users[0]}" if users else ""
        report.notes.append(f"Positions and matrices are for the first pair of antennas{whose}.")
    with run_folder.claim(run.out, overwrite=config["overwrite"]):
        _remove_earlier(run.out)
        paths = [example for example in examples if isinstance(example, Paths)]
        if isinstance(examples[0], Paths):
            findings.add_positions(report, scenario, links, examples[0])
        if len(paths) < len(examples):
            whose = "A user's" if paths else "The"
            missing = "positions or " * (not isinstance(examples[0], Paths)) + "diversity orders"
            report.notes.append(f"{whose} channel is given as taps, so there are no {missing}.")
        elif any(channel.antennas != (1, 1) for channel in channels):
            report.notes.append(
                "The channel has antennas of its own, whose pairs need not be independent, so "
                "there are no diversity orders."
            )
        else:
            fixed = with_fixed_paths(report, scenario, links, paths)
            add_diversity(report, fixed, config["max_errors"])
            add_c2(report, fixed, candidates, config["max_errors"])
        findings.add_bounds(report, links, snr_db, config["max_errors"], simulated)
        linked = {name: link.waveform for name, link in links.items()}
        findings.add_overhead(report, scenario, waveforms | linked, links)
        add_signal(report, whole, frames, config["seed"])
        findings.add_pictures(report, scenario, links, examples[0])
        run_folder.record(run)
        return _write(report, run.out)


def _links(run: Run, scenario: Scenario, waveforms: Mapping[str, Waveform]) -> dict[str, Link]:
    """A waveform for which no pilot layout is defined is analysed with a frame full of data."""
    constellation = settings.constellation_of(run, scenario)
    if scenario.access == "chirps" and scenario.paths.users > 1:
        # Without any AFDM, the first link says why there can be none.
        waveforms = {name: w for name, w in waveforms.items() if isinstance(w, AFDM)} or waveforms
    unset: dict = dict.fromkeys(("pilot_energy", "pilot_share", "pilot_spacing", "pilot_guard"))
    bare = replace(scenario, pilot=False, **unset)
    kinds: dict = {True: AFDM | OTFS, "comb": OFDM, "dedicated": AFDM | OTFS | OFDM}
    served = kinds.get(scenario.pilot, Waveform)
    links = {
        name: (scenario if isinstance(own, served) else bare).link(own, constellation)
        for name, own in waveforms.items()
    }
    return settings.with_link_weights(run, links)


def _simulated(run: Run, scenario: Scenario, links: Mapping[str, Link]) -> list[Point]:
    """The curves to draw under the bounds, which must come from the same links."""
    if run.config["simulated"] is None:
        return []
    folder = Path(str(run.config["simulated"])).expanduser()
    if folder.resolve() == run.out.resolve():
        raise InputError("out must not be the folder given as simulated; choose another out=")
    stored = read_results(folder / COUNTS_FILE)
    points, before = stored.points, stored.settings
    shared = [name for name in links if name in before.get("waveforms", {})]
    if not shared:
        raise InputError(f"simulated: {folder} has no curve of {', '.join(links)}; set waveforms=")
    now = link_identity(run, scenario, {name: links[name] for name in shared})
    del now["estimator"]
    then = {key: before.get(key) for key in now}
    then["waveforms"] = {name: before["waveforms"][name] for name in shared}
    if changes := run_folder.differences(then, now):
        raise InputError(
            f"simulated: {folder} is a run of another link: {'; '.join(changes[:4])}. "
            "Give both commands the same settings"
        )
    return [point for point in points if point.curve.waveform in shared]


def _write(report: Report, folder: Path) -> dict:
    if report.notes:
        report.lines += ["", *map(printable, report.notes)]
    text = "\n".join(report.lines).lstrip()
    values = report.values | {"notes": report.notes, "pictures": list(report.figures)}
    files.write_atomically(folder / RESULTS_FILE, json.dumps(values, indent=1))
    files.write_atomically(folder / "analysis.txt", text + "\n")
    for name, figure in report.figures.items():
        save_figure(figure, folder / name)
    print(f"{text}\n\nResults and pictures: {folder}")
    return values


def _remove_earlier(folder: Path) -> None:
    """An earlier analysis may have drawn waveforms that this one does not."""
    with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
        earlier = json.loads((folder / RESULTS_FILE).read_text())["pictures"]
        for path in folder.glob("*.png"):
            if path.name in earlier:
                path.unlink()
