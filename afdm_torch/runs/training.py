"""A configured training, followed by a comparison with the baselines on fresh frames."""

import copy
import functools
import inspect
import multiprocessing
import shlex
import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import lightning
import torch
from torch import nn
from torch.multiprocessing import ProcessRaisedException

from afdm_torch.channels.paths import Paths
from afdm_torch.constellations.constellation import Constellation
from afdm_torch.evaluation.mistakes import ModelWarning
from afdm_torch.evaluation.storage import COUNTS_FILE
from afdm_torch.link import Link
from afdm_torch.modem.captures import CapturedLink
from afdm_torch.receivers.contract import PilotReceiver
from afdm_torch.receivers.detectors.vamp import VAMPDetector
from afdm_torch.receivers.estimators.base import Estimator
from afdm_torch.receivers.estimators.joint_lmmse import JointLMMSEEstimator
from afdm_torch.receivers.estimators.joint_sbl import JointSBLEstimator
from afdm_torch.receivers.estimators.lmmse import LMMSEEstimator
from afdm_torch.receivers.estimators.paths import PathEstimator
from afdm_torch.receivers.estimators.then_detect import EstimateThenDetect
from afdm_torch.receivers.neural.unfolded_joint import UnfoldedJoint
from afdm_torch.runs import recorded, requeuing, run_folder, settings, threads
from afdm_torch.runs.comparison import Comparison
from afdm_torch.runs.config import Run, shipped_config, with_default_groups
from afdm_torch.runs.sensing import Sensing, radars_of
from afdm_torch.runs.study import link_identity
from afdm_torch.runs.trained import PACKETS_KEY, Entry
from afdm_torch.seeding import Split, batch_rng
from afdm_torch.sensing.estimator import estimates_targets
from afdm_torch.sensing.radar import Radar
from afdm_torch.support import building, checks, cluster
from afdm_torch.support.checks import InputError
from afdm_torch.support.errors import about
from afdm_torch.training import fit, link_parts
from afdm_torch.training.checkpoints import CHECKPOINT_FILE, SaveEvery, read_checkpoint
from afdm_torch.training.module import Diverged, Training
from afdm_torch.training.recipe import default_snr_db
from afdm_torch.training.vary import LinkRange
from afdm_torch.waveforms.short_guard import ShortGuard
from afdm_torch.weights import loading, saving
from afdm_torch.weights.file import WEIGHTS_FILE, Weights, fingerprint, read_weights

_MOST_FRAMES = 100_000
_ML_JOINS_UP_TO_BITS = 16
_RIVALS_ROUNDS = 3  # in which decisions improve the estimate; more gain little
_COSMETIC = ("val_check_interval", "log_every_n_steps", "enable_progress_bar")
_NOT_FOR_RADAR = "vary", "candidates", "snr_weight", "estimate_weight", "final_layers"
_REQUEUE_REQUEST = ".requeue"  # a file, which reaches spawned ranks too
_DECISIVE = ("model", "training", "learn", "seed", "optimizer", "scheduler", "loss", "callbacks")


def train(run: Run) -> nn.Module:
    run = requeuing.continued(run)
    config = run.config
    seed = checks.whole("seed", config["seed"], 0, 2**63)
    for key in ("training", "trainer"):
        if not isinstance(config[key], dict):
            raise InputError(f"{key} must be a mapping; set its entries, as in {key}.name=value")
    is_radar = _is_for_radar(run)
    scenario, links = (radars_of if is_radar else recorded.links_to_compare)(run)
    study = Sensing if is_radar else Comparison
    if config["max_frames"] is None:
        config["max_frames"] = shipped_config("sense")["max_frames"] if is_radar else _MOST_FRAMES
    waveform_name, link = next(iter(links.items()))
    torch.manual_seed(seed)
    model = settings.build_model("model", config["model"], link)
    start = _start_from(config["start_from"], model, link)
    identity = link_identity(run, scenario, {waveform_name: link})
    training, name = _training(run, model, link), _model_name(run, model)
    _add_ml_if_feasible(run, link, name)
    rivals = _classical_rivals(run, model, link)
    with warnings.catch_warnings():
        # Trying the final comparison now spares a mistake in it from ending a long training.
        warnings.simplefilter("ignore", ModelWarning)
        study(run, scenario, links, torch.device("cpu"), rivals | {name: Entry(model, {})})

    # How often validation runs matters only where something acts on it.
    steered = config["callbacks"] or "Plateau" in str(config["scheduler"])
    cosmetic = _COSMETIC[1:] if steered else _COSMETIC
    identity |= {key: config[key] for key in _DECISIVE} | {
        "trainer": {key: value for key, value in config["trainer"].items() if key not in cosmetic},
        "start_from": start,
    }
    trainer = _trainer(run, identity)
    training.optimization(trainer.max_steps)
    device = trainer.strategy.root_device
    device = device if config["device"] is None else settings.device_of(config["device"])
    if not trainer.is_global_zero:
        _fit(trainer, training, run.out, config["resume"])
        return model.eval()
    with run_folder.claim(run.out, config["overwrite"], config["resume"], trains=True):
        if (run.out / CHECKPOINT_FILE).exists():
            before = read_checkpoint(run.out / CHECKPOINT_FILE)["afdm_torch"]["settings"]
            before = with_default_groups(before) | {"loggers": None}
            run_folder.refuse_changes(run.out, before, identity)
        if not (run.out / COUNTS_FILE).exists():  # else the comparison may still refuse the config
            run_folder.record(run)
        is_alone = trainer.world_size == 1 and trainer.strategy.root_device.type == "cpu"
        with threads.for_steps(training, run.default_threads if is_alone else None):
            _fit(trainer, training, run.out, config["resume"])

        learn = link_parts.listed(config["learn"])
        learned = saving.learned_settings(link, waveform_name)
        parts = [part for part in learn if part in {"pilot", *link_parts.modules_of(link)}]
        for other in links.values():
            loading.give_link(other, loading.link_tensors(link))
        weights = _store(run, name, model, link, learned, identity, bool(parts))
        entry = rivals | {weights.header.model: Entry(model, weights.identity(), weights.header)}
        comparison = study(_with(run, learned), scenario, links, device, entry, parts)
        if parts:
            comparison.identity["link weights"] = fingerprint(weights.link_tensors)
            learned["link_from"] = str(run.out)
        comparison.restore(run.out)
        run_folder.record(run)
        comparison.lead(run.out)
    if learned:
        print("Learned transmitter:", settings.as_overrides(learned))
    return model.eval()


def _is_for_radar(run: Run) -> bool:
    """If so, its estimators take the place of the detectors."""
    config, node = run.config, run.config["model"]
    target = building.locate("model", node["_target_"]) if building.is_node(node) else None
    if not (estimates_targets(target) or settings.group(run, "estimators")):
        return False
    plain = shipped_config("train")["training"]
    for key in (key for key in _NOT_FOR_RADAR if config["training"].get(key) != plain[key]):
        raise InputError(f"training.{key} is not used with a radar; leave it out")
    if config["loss"] != shipped_config("loss/cross_entropy"):
        raise InputError("a radar's loss is its error in range and speed; leave loss out")
    usual = {name: shipped_config(f"estimators/{name}") for name in ("cfar", "ml")}
    config["estimators"], config["detectors"] = config["estimators"] or usual, {}
    return True


def _training(run: Run, model: nn.Module, link: Link) -> Training:
    config, recipe = run.config, run.config["training"]
    if recipe.get("snr_db") is None:
        recipe["snr_db"] = default_snr_db(link)
    for key in recipe.keys() & inspect.signature(Training).parameters.keys():
        raise InputError(f"training.{key} is not a setting; write {key}=...")
    vary = recipe.get("vary")
    return fit.training_for(link)(
        _behind_estimator(run, model, link),
        link,
        loss=_loss(config["loss"], link),
        optimizer=_factory("optimizer", config["optimizer"]),
        scheduler=_factory("scheduler", config["scheduler"]) if config["scheduler"] else None,
        learn=config["learn"],
        seed=config["seed"],
        links=LinkRange(link, config["scenario"], vary) if vary else None,
        **{key: value for key, value in recipe.items() if key != "vary"},
    )


def _factory(key: str, node: object) -> Callable:
    """The node's target with its settings bound. A rate of null is left to the recipe."""
    target, arguments = building.parts(key, node)
    arguments = {k: value for k, value in arguments.items() if (k, value) != ("lr", None)}
    building.check_names(key, target, arguments)
    return functools.partial(target, **arguments)


def _loss(node: object, link: Link) -> Callable:
    """A class is built; a function is called with `llr` and `bits` before its settings."""
    if inspect.isclass(building.parts("loss", node)[0]):
        return building.build("loss", node, constellation=link.constellation)
    return _factory("loss", node)


def _trainer(run: Run, identity: dict) -> lightning.Trainer:
    places = {"save_dir": str(run.out), "dirpath": str(run.out / "checkpoints")}
    callbacks, loggers = (
        [
            building.build(f"{key}.{k}", node, **places)
            for k, node in settings.group(run, key).items()
        ]
        for key in ("callbacks", "loggers")
    )
    every = checks.whole("checkpoint_every", run.config["checkpoint_every"], 1)
    # Last, so that it saves what the others leave.
    request = run.out / _REQUEUE_REQUEST if cluster.slurm_job() else None
    callbacks.append(SaveEvery(run.out / CHECKPOINT_FILE, every, identity, request))
    return fit.make_trainer(run.config["trainer"], callbacks, loggers, run.out)


def _start_from(source: object, model: nn.Module, link: Link) -> str | None:
    """Load the starting weights, and return their fingerprint."""
    if source is None:
        return None
    with about("start_from"):
        start = read_weights(str(source))
        loading.load_into(start, model, link.constellation, inherited=True)
    return start.fingerprint()


def _fit(trainer: lightning.Trainer, training: Training, folder: Path, resume: bool) -> None:
    way_on = f"resume=true out={shlex.quote(str(folder))}"
    others = multiprocessing.active_children()
    saved, request = folder / CHECKPOINT_FILE, folder / _REQUEUE_REQUEST
    try:
        request.unlink(missing_ok=True)
        with requeuing.on_warning_signal(request.touch if trainer.is_global_zero else None):
            fit.fit(trainer, training, saved if resume and saved.exists() else None)
        if trainer.is_global_zero and request.exists():  # it came during the last step
            request.unlink()
            cluster.requeue()
    except SystemExit:  # Lightning's answer to Ctrl-C and SIGTERM
        print(f"Interrupted. Continue from the last checkpoint with {way_on}", file=sys.stderr)
        raise KeyboardInterrupt from None
    except (Diverged, ProcessRaisedException) as error:
        # From a spawned rank only the text of the traceback comes back.
        cause = str(error).strip().splitlines()[-1]
        if isinstance(error, ProcessRaisedException):
            kind, _, cause = cause.partition(": ")
            if not kind.endswith(("Diverged", "OSError", "InputError")):
                raise
        raise InputError(
            f"training stopped: {cause}. The last good checkpoint, if any, is kept in {folder}"
        ) from None
    finally:
        # A signal may reach this process alone, and no rank may outlive its hold on the folder.
        for rank in {*multiprocessing.active_children()} - {*others}:
            rank.kill()
            rank.join()


def _store(
    run: Run, name: str, model: nn.Module, link: Link, learned: dict, identity: dict, parts: bool
) -> Weights:
    """Write the weights, unless a resumed run already holds them."""
    config, path, tensors = run.config, run.out / WEIGHTS_FILE, loading.model_tensors(model)
    if path.exists() and fingerprint((old := read_weights(path)).tensors) == fingerprint(tensors):
        return old
    stored = {key: config[key] for key in config if key not in ("out", "resume", "overwrite")}
    stored |= {PACKETS_KEY: sorted(link.learned)} if isinstance(link, CapturedLink) else {}
    record = {"seed": config["seed"], "config": stored | {"trainer": identity["trainer"]}}
    # With the defaults spelled out, a later change of one leaves the weights whole.
    arguments = building.defaults_of(building.locate("model", config["model"]["_target_"]))
    arguments.pop("n", None)
    arguments |= building.arguments_of(config["model"])
    points: Constellation | None = link.constellation
    if isinstance(link, Radar):  # its estimators serve any constellation, and need their limits
        named = inspect.signature(type(model)).parameters
        limits = {k: v for k, v in settings.offered_by(link).items() if k in named and "max" in k}
        points, arguments = None, arguments | limits | building.arguments_of(config["model"])
    header = saving.header_of(model, name, arguments, points, **record)
    has_weights = parts or config["link_from"] is not None
    of_link = loading.link_tensors(link) if has_weights else {}
    Weights(path, replace(header, transmitter=learned), tensors, of_link).write()
    return read_weights(path)


def _with(run: Run, values: dict[str, object]) -> Run:
    config = copy.deepcopy(run.config)
    for key, value in values.items():
        *parents, last = key.split(".")
        functools.reduce(dict.__getitem__, parents, config)[last] = value
    return replace(run, config=config)


def _behind_estimator(run: Run, model: nn.Module, link: Link) -> nn.Module:
    estimator = settings.estimator_of(run, link)
    if estimator is None or isinstance(model, PilotReceiver):
        return model
    return EstimateThenDetect(estimator, model, link.constellation)


def _model_name(run: Run, model: nn.Module) -> str:
    """A user's model is named after its YAML file, unless that would pass for something else."""
    if type(model) in loading.MODELS.values():
        return saving.label_of(model)
    chosen = run.choices.get("model")
    taken = {
        *settings.group(run, "detectors"),
        *settings.group(run, "estimators"),
        *loading.MODELS.keys() - run.own_options,
    }
    return type(model).__name__ if chosen is None or chosen in taken else chosen


def _classical_rivals(run: Run, model: nn.Module, link: Link) -> dict[str, Entry]:
    """For a model that finds the channel itself, the best classical receivers that do so too.

    Training shows it the channel model, so lmmse, which is told that, knows no more than it does.
    """
    if not isinstance(model, PilotReceiver) or not settings.group(run, "detectors"):
        return {}
    if isinstance(link, CapturedLink):  # there the detectors follow an estimator already
        return {}
    qam, rivals = link.constellation, {}
    if isinstance(model, UnfoldedJoint) or isinstance(link.layout, ShortGuard):
        joint = {"statistics": JointLMMSEEstimator(link.channel), "limits": JointSBLEstimator()}
        for told, own in joint.items():
            receiver = EstimateThenDetect(own, VAMPDetector(qam), qam)
            rivals[f"vamp told the {told}"] = Entry(receiver, {})
        return rivals
    estimators: list[Estimator] = [LMMSEEstimator(link.channel, _RIVALS_ROUNDS)]
    # Where a pulse spreads the paths over many taps, looking for them is slow and does worse.
    if isinstance(link.channel.draw(1, batch_rng(0, Split.TRAIN, 0), Split.TRAIN), Paths):
        estimators.insert(0, PathEstimator(_RIVALS_ROUNDS))
    for estimator in estimators:
        receiver = EstimateThenDetect(estimator, VAMPDetector(qam), qam)
        rivals[f"vamp after {_RIVALS_ROUNDS} rounds of {estimator.name}"] = Entry(receiver, {})
    return rivals


def _add_ml_if_feasible(run: Run, link: Link, model_name: str) -> None:
    bits = link.data_symbols * link.constellation.bits_per_symbol
    if bits <= _ML_JOINS_UP_TO_BITS and model_name != "ml" and not isinstance(link, Radar):
        detectors = run.config["detectors"] = settings.group(run, "detectors")
        detectors.setdefault("ml", {"_target_": "afdm_torch.MLDetector"})
