"""The entries of `trained`: weights, each with its model, its label and what identifies it."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

from torch import nn

from afdm_torch.link import Link
from afdm_torch.runs import trained_link
from afdm_torch.runs.config import Run
from afdm_torch.runs.settings import as_overrides, offered_by
from afdm_torch.support import building, files
from afdm_torch.support.checks import InputError
from afdm_torch.support.errors import about, warn
from afdm_torch.support.modules import public_attributes
from afdm_torch.weights import loading
from afdm_torch.weights.file import Header, Weights, fingerprint, read_weights

PACKETS_KEY = "trained_packets"  # in the record of weights that were trained on captures
_WAY_TO_CHANGE = "To change a trained model, write 'trained=[{weights:NAME,layers:5}]'"


class Entry(NamedTuple):
    model: nn.Module
    identity: dict
    header: Header | None = None  # which says what the model was trained on
    is_named: bool = False  # whether the user chose its label

    def label(self, name: str, config: Mapping, waveform: str) -> str:
        if self.header is None:
            return name
        label = trained_link.checked_label(name, self.header, config, waveform)
        return name if self.is_named else label

    def warn_if_trained_on(self, name: str, packets: set[int]) -> None:
        learned = self.header.config.get(PACKETS_KEY, ()) if self.header else ()
        if both := packets.intersection(learned):
            warn(
                f"{name} was trained on {len(both):,} of these {len(packets):,} packets, so its "
                "errors on them flatter it. Compare on a recording of another file"
            )


def entry_for(model: nn.Module) -> Entry:
    """For a model that a script hands over as it is."""
    outline: dict[str, object] = {"class": building.name_of(type(model)), "outline": repr(model)}
    kept = public_attributes(model)
    outline |= {name: value for name, value in kept.items() if isinstance(value, int | float | str)}
    return Entry(model, {"weights": fingerprint(loading.model_tensors(model), outline)})


def trained_of(run: Run, link: Link, taken: set[str], shared_model: object) -> dict[str, Entry]:
    """Each under a name of its own. `shared_model` serves the entries that name no model."""
    entries = run.config["trained"] or []
    found: dict[str, Entry] = {}
    for entry in entries if isinstance(entries, list) else [entries]:
        with about("trained"):
            first, built = _entry(run, link, entry, shared_model)
        names = itertools.chain([first], (f"{first}_{number}" for number in itertools.count(2)))
        found[next(name for name in names if name not in {*taken, *found})] = built
    return found


def check_model_is_used(node: object, identities: Mapping[str, dict]) -> None:
    """Settings under `model` would look as if they changed a trained detector, and do not."""
    if not node:
        return
    records = [entry["trained"] for entry in identities.values() if "trained" in entry]
    if not records or not building.is_node(node):
        raise InputError(
            f"model only names the class of your own trained detector. {_WAY_TO_CHANGE}"
        )
    if building.arguments_of(node) and node not in [record["model"] for record in records]:
        warn(f"model's settings are not used: stored ones are. {_WAY_TO_CHANGE}")


def _entry(run: Run, link: Link, entry: object, shared_model: object) -> tuple[str, Entry]:
    changes = dict(entry) if isinstance(entry, Mapping) else {"weights": entry}
    if "weights" not in changes:
        raise InputError(f"an entry with settings needs `weights` (got {entry})")
    weights = read_weights(str(changes.pop("weights")))
    name, target = changes.pop("name", None), changes.pop("_target_", None)
    node = _model_node(changes.pop("model", target))
    if node is None and loading.own_class(weights) is None and building.is_node(shared_model):
        node = dict(shared_model)
    elif node is not None:
        _warn_of_unused_settings(node, weights)
    offered = offered_by(link)
    # What is code comes from the user's own node, and only if it is what was trained.
    code = {k: v for k, v in (node or {}).items() if building.has_nodes(v)}
    code = {k: v for k, v in code.items() if v == weights.header.arguments.get(k)}
    arguments = building.nested("model", code | changes, **offered)
    kind = building.locate("model", node["_target_"]) if node else None
    model = loading.build_model(weights, offered.pop("constellation"), kind, arguments, **offered)
    _warn_of_another_transmitter(run, weights)
    loading.warn_if_link_differs(weights, link)
    own = loading.own_class(weights)
    subclass = {"_target_": building.name_of(type(model))} if own not in (None, type(model)) else {}
    label = building.labelled(weights.name, subclass | changes) if name is None else str(name)
    return label, Entry(model, weights.identity() | changes, weights.header, name is not None)


def _model_node(model: object) -> Mapping | None:
    """From a YAML file's path, a class's dotted name, or a node."""
    node: Any = model
    if isinstance(model, str) and model.lower().endswith((".yaml", ".yml")):
        node = files.read_settings(model)
    elif isinstance(model, str):
        shipped = loading.MODELS.get(model)
        node = {"_target_": model if shipped is None else building.name_of(shipped)}
    if node is not None and not building.is_node(node):
        raise InputError(f"model must be a YAML file with a _target_, or a class (got {model!r})")
    return node


def _warn_of_unused_settings(node: Mapping, weights: Weights) -> None:
    stored = weights.header.arguments
    for key, value in building.arguments_of(node).items():
        if stored.get(key, value) != value and "${" not in str(value):
            warn(
                f"{weights.path} was trained with {key}={stored[key]}, which is used in place of "
                f"its model's {value}. {_WAY_TO_CHANGE}"
            )


def _warn_of_another_transmitter(run: Run, weights: Weights) -> None:
    now, learned = building.flatten(run.config), weights.header.transmitter
    if any(now.get(key) != value for key, value in learned.items()):
        warn(
            f"{weights.path} was trained together with a transmitter that this run does not use; "
            f"to use it, add {as_overrides(learned)}"
        )
