"""The Monte Carlo loop.

Batch k of a scenario has a fixed size and its own random stream, and each point takes the
batches in order. So counts do not depend on which other points run, on where a run was
interrupted, or on how many processes share the work.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from tqdm import tqdm

from afdm_torch.evaluation import tuning
from afdm_torch.evaluation.costs import counting, parameter_count
from afdm_torch.evaluation.counts import Counts
from afdm_torch.evaluation.depths import measure_depths
from afdm_torch.evaluation.measure import measure
from afdm_torch.evaluation.mistakes import warn_of_mistakes
from afdm_torch.evaluation.points import IDEAL_HARDWARE, SIR, Cost, Curve, Point, Value
from afdm_torch.evaluation.revisions import revision_of
from afdm_torch.hardware.stages import Stages
from afdm_torch.interference.base import at_sir, interferers_among, total_sir
from afdm_torch.link import Link
from afdm_torch.receivers.contract import Adapter, Bound, PilotReceiver
from afdm_torch.receivers.estimators.then_detect import EstimateThenDetect
from afdm_torch.receivers.feed import decode_frames, receive
from afdm_torch.sensing.estimator import estimates_targets
from afdm_torch.support import checks
from afdm_torch.support.checks import InputError
from afdm_torch.support.modules import evaluating, sharing_copy

# Stored counts refer to the batches that these four define: changing one needs a new format.
_FIRST_BATCH = 256
_SYMBOLS_PER_BATCH = 2**18
_TAP_VALUES_PER_BATCH = 2**21
LEAST_ARRAY_BATCH = 32  # fills the vector lanes of two threads
_FAINT_DB = 40.0  # an SIR at which any working detector gets most bits right

Decibels = float | Sequence[float]


@dataclass(frozen=True)
class Job:
    point: Point
    link: Link
    listed: nn.Module
    revision: str  # the model's. Stored counts of another revision are never added to.
    measure: Callable[..., Any] = measure  # gives the counts of one batch

    @functools.cached_property
    def model(self) -> nn.Module:
        """The listed one, tuned for this point if it tunes itself."""
        return tuning.tuned_for(self.point, self.listed, self.link)


@dataclass(frozen=True)
class Limits:
    """A point ends with the batch that brings `min_frame_errors`, or at exactly `max_frames`.

    With several users, each needs that many frames in error.
    """

    min_frame_errors: int
    max_frames: int

    def __post_init__(self) -> None:
        for name in ("min_frame_errors", "max_frames"):
            object.__setattr__(self, name, checks.whole(name, getattr(self, name), 1))

    def share_done(self, counts: Counts) -> float:
        errors = counts.fewest_frame_errors / self.min_frame_errors
        return min(1.0, max(errors, counts.frames / self.max_frames))

    def are_met(self, counts: Counts, batch_start: float = math.inf) -> bool:
        """Errors end a point only between batches, even if an earlier run stopped inside one."""
        return self.share_done(counts) == 1 and not batch_start < counts.frames < self.max_frames


def compare(
    links: Mapping[str, Link],
    detectors: Mapping[str, nn.Module],
    snr_db: Decibels,
    min_frame_errors: int = 200,
    max_frames: int = 1_000_000,
    seed: int = 0,
    scenario: str = "custom",
    per_depth: bool = False,
    operation_frames: int = 0,
    sir_db: Decibels | None = None,
) -> list[Point]:
    """Simulate every detector on every link, all on the same bits, channels and noise.

    The links are named by waveform and must share their size, constellation and channel model.
    `per_depth` also counts the errors after each layer or iteration. Operations are counted on
    the first `operation_frames` frames of each point. `sir_db` scales the links' interferers to
    each of its values.
    """
    limits, seed = Limits(min_frame_errors, max_frames), checks.whole("seed", seed)
    per_depth = checks.flag("per_depth", per_depth)
    operation_frames = checks.whole("operation_frames", operation_frames)
    grid = _grid("snr_db", snr_db)
    for name, model in detectors.items():
        checks.instance(f"detectors[{name!r}]", model, nn.Module)
    # A caller may be in the middle of a training, whose modes and random numbers must not move.
    with evaluating(*links.values(), *detectors.values()), torch.random.fork_rng(devices=[]):
        jobs = plan(scenario, links, dict.fromkeys(links, detectors), grid, sir_db=sir_db)
        count_costs(jobs, min(operation_frames, limits.max_frames), seed)
        simulate(jobs, limits, seed, per_depth=per_depth)
    return [job.point for job in jobs]


def plan(
    scenario: str,
    links: Mapping[str, Link],
    detectors: Mapping[str, Mapping[str, nn.Module]],
    grid_db: Sequence[float],
    by_ebn0: bool = False,
    estimator: nn.Module | None = None,
    sir_db: Decibels | None = None,
) -> list[Job]:
    """One job per point, for each link's own detectors.

    Each pairing is tried on one frame, so that mistakes show at once.
    """
    if not links or not all(detectors.values()):
        raise InputError("nothing to compare: list at least one waveform and one detector")
    if len({(k.waveform.n, k.constellation.name, id(k.channel)) for k in links.values()}) > 1:
        raise InputError("the links must share n, the constellation and one channel model object")
    jobs = []
    for waveform, link in links.items():
        link.eval().check()
        trial, scaled = link(1, 20.0, seed=0), _by_sir(link, sir_db)
        faint = _by_sir(link, _FAINT_DB if interferers_among(link.receiver) else None)[0][1]
        for name, model in detectors[waveform].items():
            if estimates_targets(model):
                raise InputError(f"detectors: {name} estimates targets; compare it with afdm-sense")
            is_bound = isinstance(model, Bound)
            if estimator is not None and not is_bound and not isinstance(model, PilotReceiver):
                model = EstimateThenDetect(estimator, model, link.constellation)
            csi = Adapter(model).csi
            try:
                untuned = tuning.for_a_trial(model.eval(), link)
                measure(untuned, trial, link)
                warn_of_mistakes(name, untuned, faint)
            except InputError as error:
                raise InputError(f"detectors: {name}: {error}") from None
            label = name + IDEAL_HARDWARE if is_bound and link.has_stages else name
            curve = Curve(scenario, waveform, link.constellation.name, csi, label, code_label(link))
            overhead = 0.0 if link.layout is None else link.layout.overhead
            facts = overhead, link.bits_per_sample, is_bound, by_ebn0
            for (swept, own), value in itertools.product(scaled, _grid("snr_db", grid_db)):
                snr = round(value - link.ebn0_db(0), 9) if by_ebn0 else value
                point = Point(curve, snr, link.ebn0_db(snr), *facts, revision=revision_of(model))
                jobs.append(Job(replace(point, swept=dict(swept)), own, model, point.revision))
    return jobs


def _by_sir(link: Link, sir_db: Decibels | None) -> list[tuple[dict[str, Value], Link]]:
    """The link at each SIR, or at its own, after the swept setting that says so."""
    if not interferers_among(link.receiver):
        if sir_db is None:
            return [({}, link)]
        raise InputError("sir_db needs an interferer; try scenario=interferer, or set sir_db=null")
    if sir_db is None:
        return [({SIR: round(total_sir(link.receiver), 3) + 0.0}, link)]
    found: list[tuple[dict[str, Value], Link]] = []
    for sir in _grid(SIR, sir_db):
        found.append(({SIR: sir}, own := sharing_copy(link)))
        own.receiver = Stages("receiver", at_sir(link.receiver, sir))
    return found


def _grid(name: str, values: Decibels) -> list[float]:
    listed = checks.listed(name, [values] if isinstance(values, int | float) else values)
    return sorted({checks.number(name, value) for value in listed})


@torch.no_grad()
def count_costs(jobs: Sequence[Job], frames: int, seed: int) -> None:
    """Give each point its parameters, and its operations on the first frames at its own SNR.

    This is a pass of its own, since counting would slow the one that is timed.
    """
    due = [job for job in jobs if job.point.revision == job.revision and not job.point.is_bound]
    for job in due:
        job.point.cost = replace(job.point.cost, parameters=parameter_count(job.listed))
    costs = {
        k: Cost(j.point.cost.parameters) for k, j in enumerate(due) if j.point.cost.frames < frames
    }
    for index, batch in enumerate(_batches(jobs[0].link)):
        if batch.start >= frames or not costs:
            break
        draw, sent = jobs[0].link.test_draw(seed, index, batch), None
        for number in list(costs):
            job = due[number]
            if job.link is not sent:
                sent, transmission = job.link, job.link.transmit(draw)
            received = transmission.at(job.point.snr_db)[: frames - batch.start]
            model = job.model  # tuning it is no part of the cost
            try:
                with torch.random.fork_rng(devices=[]), counting() as tally:
                    # As in the time, a decoder counts only where it is part of the loop.
                    run = decode_frames if job.link.turbo_rounds else receive
                    run(model, received, job.link)
            except Exception as error:  # a model that cannot be watched still gets its curve
                name = job.point.curve.detector
                warnings.warn(f"the operations of {name} cannot be counted: {error}", stacklevel=1)
                del costs[number]
            else:
                costs[number] += Cost(None, len(received), tally.operations, (*tally.uncounted,))
    for number, cost in costs.items():
        due[number].point.cost = cost


@torch.no_grad()
def simulate(
    jobs: Sequence[Job],
    limits: Limits,
    seed: int,
    on_progress: Callable[[], None] = lambda: None,
    sharded: bool = False,
    per_depth: bool = False,
) -> None:
    """Add to the counts of the jobs' points until each reaches its limit.

    If `sharded`, the ranks of torch.distributed take batches in turn and all end with the counts.
    """
    rank, ranks = (dist.get_rank(), dist.get_world_size()) if sharded else (0, 1)
    batches = enumerate(_batches(jobs[0].link))
    current = [job for job in jobs if job.point.revision == job.revision]
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
    with tqdm(
        total=1.0, desc="Comparing", bar_format=layout, disable=rank > 0, mininterval=1
    ) as bar:
        while True:
            turn = list(itertools.islice(batches, ranks))
            start = turn[0][1].start
            going = [job for job in current if not limits.are_met(job.point.counts, start)]
            bar.n = sum(limits.share_done(job.point.counts) for job in jobs) / len(jobs)
            done = f"{len(jobs) - len(going)}/{len(jobs)} points done"
            bar.set_postfix_str(f"{done}, {min(start, limits.max_frames):,} frames", refresh=False)
            bar.update(0)
            if not going:
                return
            own = _run_batch(going, *turn[rank], limits, seed, per_depth)
            results: list = [own]
            if sharded:
                results = [None] * ranks
                dist.all_gather_object(results, list(own))
            for (_, frames), result in zip(turn, results, strict=True):
                # Alone, `result` is lazy: each point is kept as soon as it is measured.
                for number, counts in result:
                    point = going[number].point
                    if not limits.are_met(point.counts, frames.start):
                        point.counts += counts
                        on_progress()


def code_label(link: Link) -> str:
    if link.code is None:
        return ""
    rate = link.message_bits / (link.data_symbols * link.constellation.bits_per_symbol)
    rounds = link.turbo_rounds
    turbo = f", {rounds} round{'s' * (rounds > 1)}" if rounds else ""
    decoder = getattr(link.code, "decoder", None)
    other = ", min_sum" if decoder == "min_sum" else ""
    return f"{type(link.code).__name__} rate {rate:.2g}{other}{turbo}"


def _batches(link: Link) -> Iterator[range]:
    """The frame numbers of each batch. Sizes double, so that quick points stay quick."""
    n, taps = link.symbols_per_frame, (link.channel.max_delay + 1) * min(link.channel.antennas)
    fitting = min(_SYMBOLS_PER_BATCH // n, _TAP_VALUES_PER_BATCH // (n * taps))
    least = min(LEAST_ARRAY_BATCH, 4 * fitting) if max(link.channel.antennas) > 1 else 0
    largest = max(1, least, fitting)
    start = 0
    while True:
        size = min(max(start, _FIRST_BATCH), largest)
        yield range(start, start + size)
        start += size


def _run_batch(
    jobs: Sequence[Job], index: int, frames: range, limits: Limits, seed: int, per_depth: bool
) -> Iterator[tuple[int, Counts]]:
    stop = min(frames.stop, limits.max_frames)
    draw, sent = None, None
    for number, job in enumerate(jobs):
        first = max(frames.start, job.point.counts.frames)
        if first >= stop:
            continue
        draw = draw or job.link.test_draw(seed, index, frames)
        if (job.link, job.point.is_bound and job.link.has_stages) != sent:
            sent = job.link, job.point.is_bound and job.link.has_stages
            transmission = job.link.transmit(draw, ideal_hardware=sent[1])
        received = transmission.at(job.point.snr_db)
        if stop - first < len(frames):
            received = received[first - frames.start : stop - frames.start]
        counts = job.measure(job.model, received, job.link, seed, first)
        if per_depth:
            counts = replace(counts, depths=measure_depths(job.model, received, job.link))
        yield number, counts
