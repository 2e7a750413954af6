"""The config of a run, composed by Hydra and resolved into plain containers."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import hydra
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from afdm_torch.constellations.constellation import Constellation
from afdm_torch.runs import arguments, yaml_source
from afdm_torch.runs.sweeps import Sweep
from afdm_torch.support import building, checks, files, quoted
from afdm_torch.support.checks import InputError

CONFIG_VERSION = 1
_TRAINING_ROUNDS = 5
_WITH_FEEDBACK = [f"unfolded_{k}" for k in ("ep", "gec", "blind_gec", "joint", "interference")]
_AXES = {"snr_db", "ebn0_db"}
_DEFAULT_GROUPS = {
    "optimizer": "adam",
    "scheduler": "linear",
    "loss": "cross_entropy",
    "loggers": "tensorboard",
}


@dataclass(frozen=True)
class Run:
    """A resolved config as plain containers, and the option chosen in each config group."""

    config: dict[str, Any]
    choices: dict[str, str]
    own_options: frozenset[str] = frozenset()  # the choices that are the user's files
    sweep: Sweep | None = None
    out_is_dated: bool = False  # whether `out` is named after the clock
    slurm_command: str | None = None  # the same after a requeue, and for no other command
    default_threads: int | None = None  # torch's own count; only a command can know it
    scenario_files: tuple[dict, ...] = ()  # the scenario after its own file, and after each other
    is_stored: bool = False  # whether the first of those is an earlier run's config.yaml
    swept: frozenset[str] = frozenset()  # the keys that differ among the jobs of a sweep

    @property
    def out(self) -> Path:
        return Path(self.config["out"]).expanduser()


def compose(config_name: str, overrides: Sequence[str], settings: Mapping[str, Any]) -> Run:
    """A command's config, from its command-line words and from Python values."""
    files.escape_missing_letters()
    handed: dict[str, object] = {}
    settings = {key: _plain(value, handed) for key, value in settings.items()}
    words = list(overrides)
    for key in [key for key in settings if (files.shipped_folder("conf") / key).is_dir()]:
        value = settings[key]
        if isinstance(value, list):
            words.append(f"{key}=[{','.join(v for v in value if isinstance(v, str))}]")
            nodes = [v for v in settings.pop(key) if not isinstance(v, str)]
            for node in nodes:
                taken = [known.removeprefix(f"{key}.") for known in settings]
                settings[f"{key}.{_entry_name(key, node, taken)}"] = node
        elif key in yaml_source.LIST_GROUPS and _all_nodes(value):
            words.append(f"{key}=[]")
        elif not isinstance(value, dict):
            words.append(f"{key}={settings.pop(key) or 'null'}")
    with yaml_source.own_hydra():
        config = hydra.compose(config_name, arguments.for_hydra(words), return_hydra_config=True)
    OmegaConf.set_struct(config, False)
    state = config.pop("hydra")
    OmegaConf.set_readonly(state, False)
    state.overrides.task = [*state.overrides.task, *(f"{key}=" for key in settings.keys() & _AXES)]
    for key, value in settings.items():
        replaces = isinstance(value, dict) and ("_target_" in value or key == "trained")
        if replaces and key == "model":
            state.runtime.choices.model = None
        OmegaConf.update(config, key, value, merge=not replaces, force_add=True)
    with yaml_source.own_hydra():
        return resolve(config, config_name, state)


def with_default_groups(settings: Mapping) -> dict:
    """Training settings stored before a group existed meant that group's default."""
    defaults = {key: shipped_config(f"{key}/{name}") for key, name in _DEFAULT_GROUPS.items()}
    defaults |= {"callbacks": {}, "loggers": {"tensorboard": defaults["loggers"]}}
    return {**defaults, **settings}


def resolve(config: DictConfig, config_name: str, state: Any, start: str = "") -> Run:
    """`state` is Hydra's own part of the config, and `start` names this start of a sweep."""
    values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    written: Any = OmegaConf.to_container(config)
    known = sorted(_known_keys(config_name))
    if "trainer" not in known and {"training", "trainer"} & values.keys():
        raise InputError("training and trainer are settings of afdm-train, not of this command")
    for key in values:
        checks.choice("each setting", key, known)
    if "trainer" in known:
        values = with_default_groups(values)
    values = dict.fromkeys(key for key in known if key != "experiment") | values
    values = quoted.as_meant(values)
    if values.get("recording") is not None and "snr_db" in known:
        # Packets have a code, and nobody knows a recording's channel.
        for key, name in ("code", "ldpc"), ("estimator", "joint_sbl"):
            if not building.is_node(values[key]):
                values[key] = shipped_config(f"{key}/{name}") | (values[key] or {})
    _settle_rounds(values, _TRAINING_ROUNDS if "trainer" in known else 0, state.runtime.choices)
    _settle_axis(values, state.overrides.task)
    stamp = "config", values["format_version"], "config", CONFIG_VERSION
    files.check_format(Path("the config"), *stamp)
    if not isinstance(values["out"], str | int) or values["out"] == "":
        raise InputError(f"out must be the path of a folder (got {values['out']!r})")
    values["out"], sweep = str(values["out"]), None
    if state.mode == RunMode.MULTIRUN:
        job = Path(state.runtime.output_dir)
        sweep = Sweep([job, *job.parents][len(Path(str(state.sweep.subdir)).parts)], start)
        values["out"] = str(job)
    choices = {
        group: yaml_source.option_name(option)
        for group, option in state.runtime.choices.items()
        if isinstance(option, str)
    }
    options = state.runtime.choices
    own = frozenset(name for group, name in choices.items() if name != options[group])
    run = Run(values, choices, own, sweep, sweep is None and "${now:" in str(written.get("out")))
    return replace(
        run, **_scenario_files(state), swept=frozenset(state.sweeper.get("params") or ())
    )


def _scenario_files(state: Any) -> dict[str, Any]:
    chosen, is_stored = state.runtime.choices, False
    layers = [yaml_source.written(state, "scenario", chosen.get("scenario"))]
    for place in ("", state.job.config_name), ("experiment", chosen.get("experiment")):
        content = yaml_source.written(state, *place)
        if not isinstance(scenario := content.get("scenario"), dict):
            continue
        if "format_version" in content and "defaults" not in content:
            layers, is_stored = [scenario], True
        else:
            layers.append(building.merged(layers[-1], scenario))
    return {"scenario_files": tuple(filter(None, layers)), "is_stored": is_stored}


def _settle_rounds(values: dict, default: int, choices: Any) -> None:
    """Write out the turbo rounds that were left at null: the code's, and then the model's."""
    code, model = (
        node if isinstance(node := values.get(key), dict) else {} for key in ("code", "model")
    )
    if code.get("rounds", 0) is None:
        code["rounds"] = default
    has_our_class = str(model.get("_target_")).startswith("afdm_torch.")
    has_our_file = choices.get("model") in _WITH_FEEDBACK
    if model.get("rounds", 0) is None and (has_our_class or has_our_file):
        model["rounds"] = code.get("rounds", 0)


def _settle_axis(values: dict, words: Sequence[str]) -> None:
    """A grid that the user types replaces an experiment's, on whichever axis that is."""
    typed = {word.partition("=")[0].lstrip("+") for word in words} & _AXES
    if len(typed) == 1 and all(values.get(axis) is not None for axis in _AXES):
        values[min(_AXES - typed)] = None


def shipped_config(name: str) -> Any:
    return files.read_settings(files.shipped_folder("conf") / f"{name}.yaml")


@functools.cache
def _known_keys(config_name: str) -> set[str]:
    """The keys and groups of a shipped primary config and of those that it builds on."""
    content = shipped_config(config_name)
    keys = set(content)
    for entry in content.get("defaults", []):
        if isinstance(entry, dict):
            keys |= {group for group in entry if "/" not in group}
        elif entry != "_self_":
            keys |= _known_keys(entry)
    return keys - {"defaults", "hydra"}


def _plain(value: Any, handed: dict[str, object], is_target: bool = False) -> Any:
    """A Python value as a config holds it. A class or function becomes a node that names it."""
    if isinstance(value, Mapping):
        return {key: _plain(entry, handed, key == "_target_") for key, entry in value.items()}
    if isinstance(value, Constellation):
        if value.is_square and value.amplitudes != Constellation(value.name).amplitudes:
            raise InputError("give a QAM with levels of its own by name, and them as amplitudes")
        return value.custom_points or value.name
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(entry, handed) for entry in value]
    if isinstance(value, Path | complex):
        return str(value)
    if isinstance(value, functools.partial) and not value.args:
        return _plain({"_target_": value.func, **value.keywords}, handed)
    if callable(value) and hasattr(value, "__qualname__"):
        name = building.hand_over(value)
        if handed.setdefault(name, value) != value:
            raise InputError(
                f"two different classes or functions are both called {name}, and a run's config "
                "stores only the name. Name them apart, or use functools.partial on one"
            )
        return name if is_target else {"_target_": name}
    if isinstance(value, int | float | str | None):
        return value
    raise InputError(
        f"a run's config is stored, so it cannot hold a built {type(value).__name__}. Give its "
        "class, or {'_target_': Class, 'setting': value}; a trained model goes in "
        "trained={'label': model}"
    )


def _all_nodes(value: object) -> bool:
    return isinstance(value, dict) and all(map(building.has_nodes, value.values()))


def _entry_name(key: str, node: object, taken: list[str]) -> str:
    if not building.is_node(node):
        raise InputError(f"{key} must list names, YAML files or classes (got {node!r})")
    name = node["_target_"].rpartition(".")[2]
    if name in taken:
        raise InputError(f"{key} lists {name} twice; name each, as in {key}={{'a': ..., 'b': ...}}")
    return name
