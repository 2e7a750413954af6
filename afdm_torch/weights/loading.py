"""Models from weight files.

A file never chooses code to run: it can select one of the package's own models, and any other
class has to come from the caller.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import torch
from torch import Tensor, nn

from afdm_torch.constellations.constellation import Constellation, constellation_from
from afdm_torch.link import Link
from afdm_torch.receivers.neural.cnn import CNNDetector
from afdm_torch.receivers.neural.gnn import GNNDetector
from afdm_torch.receivers.neural.oampnet import OAMPNet
from afdm_torch.receivers.neural.transformer import TransformerDetector
from afdm_torch.receivers.neural.unfolded_blind import UnfoldedBlindGEC
from afdm_torch.receivers.neural.unfolded_ep import UnfoldedEP
from afdm_torch.receivers.neural.unfolded_gec import UnfoldedGEC
from afdm_torch.receivers.neural.unfolded_interference import UnfoldedInterference
from afdm_torch.receivers.neural.unfolded_joint import UnfoldedJoint
from afdm_torch.receivers.neural.unfolded_receiver import UnfoldedReceiver
from afdm_torch.sensing.learned import LearnedTargetEstimator
from afdm_torch.support import building
from afdm_torch.support.checks import InputError
from afdm_torch.support.errors import warn
from afdm_torch.support.modules import mark_trained
from afdm_torch.weights.file import Weights, read_weights

MODELS: dict[str, type[nn.Module]] = {
    "unfolded_ep": UnfoldedEP,
    "unfolded_gec": UnfoldedGEC,
    "oampnet": OAMPNet,
    "gnn": GNNDetector,
    "cnn": CNNDetector,
    "transformer": TransformerDetector,
    "unfolded_receiver": UnfoldedReceiver,
    "unfolded_joint": UnfoldedJoint,
    "unfolded_blind_gec": UnfoldedBlindGEC,
    "unfolded_interference": UnfoldedInterference,
    "learned_targets": LearnedTargetEstimator,
}
_LEARNABLE_PARTS = ("waveform.precoder.", "transmitter.", "receiver.", "layout.learned_")


def load_detector(
    name_or_path: str | Path,
    constellation: Constellation | None = None,
    model: Callable[..., nn.Module] | None = None,
    **changes: object,
) -> nn.Module:
    """A trained model, from a shipped name, a weight file or a run folder.

    Args:
        constellation: the link's. Weights trained for another one are refused. Default: the one
            that they were trained with, learned levels included.
        model: the class, if it is your own, or an instance to load into. Weights of another
            class are refused.
        changes: arguments of the model to replace, such as `layers=10`.
    """
    return build_model(read_weights(name_or_path), constellation, model, changes)


def load_link_weights(link: Link, name_or_path: str | Path) -> Link:
    """Give `link`'s pilot, precoder and stages the weights that were learned with a model."""
    weights = read_weights(name_or_path)
    if not weights.link_tensors:
        raise InputError(f"{weights.path} holds no learned pilot, precoder or stage")
    _make_room(link, weights.link_tensors)
    present = link_tensors(link)
    own = {name: present[name] for name in weights.link_tensors if name in present}
    _check_shapes(weights, weights.link_tensors, own, "link")
    give_link(link, weights.link_tensors)
    return link


def give_link(link: Link, tensors: dict[str, Tensor]) -> None:
    _make_room(link, tensors)
    link.load_state_dict(tensors, strict=False)
    with torch.no_grad():
        link.calibrate()


def _make_room(link: Link, tensors: dict[str, Tensor]) -> None:
    if link.layout is not None and "layout.learned_odds" in tensors:
        with suppress(InputError):  # such a layout then lacks the tensors, which is reported
            link.layout.make_learnable()


def own_class(weights: Weights) -> type[nn.Module] | None:
    """The class of the weights, if it is one of the package's."""
    return {building.name_of(kind): kind for kind in MODELS.values()}.get(
        weights.header.model_class
    )


def build_model(
    weights: Weights,
    constellation: Constellation | None = None,
    model: Callable[..., nn.Module] | None = None,
    changes: dict | None = None,
    **offered: object,
) -> nn.Module:
    header, model = weights.header, own_class(weights) if model is None else model
    if model is None:
        raise InputError(
            f"{weights.path}: holds the model {header.model!r}, whose class a file cannot choose; "
            f"name it yourself ({header.model_class}), as model in its entry of trained or in "
            "load_detector"
        )
    if isinstance(model, nn.Module):
        if changes:
            raise InputError(f"{', '.join(changes)} cannot be changed in a model that is built")
        module, constellation = model, constellation or constellation_in(model)
    else:
        if constellation is None and header.constellation is not None:
            constellation = _constellation(weights)
        arguments = header.arguments | (changes or {})
        for name in (name for name, value in arguments.items() if building.has_nodes(value)):
            raise InputError(
                f"{weights.path}: its {name} was {arguments[name]}, and a file cannot choose code; "
                f"pass {name} to load_detector, or give the model's YAML file as model"
            )
        offered |= {} if constellation is None else {"constellation": constellation}
        module = building.call(weights.name, model, arguments, **offered)
    load_into(weights, module, constellation, model, inherited=own_class(weights) is not None)
    return module.eval()


def load_into(
    weights: Weights,
    module: nn.Module,
    constellation: Constellation | None,
    maker: object = None,
    inherited: bool = False,
) -> None:
    """`maker` is what built the module. With `inherited`, a subclass takes its base's weights."""
    if constellation is not None and weights.header.constellation is not None:
        _check_constellation(weights, constellation)
    _check_shapes(weights, weights.tensors, model_tensors(module), type(module).__name__)
    kinds = [maker, *(type(module).__mro__ if inherited else [type(module)])]
    stored = weights.header.model_class
    known = stored in vars(type(module)).get("former_names", ())
    if not known and not any(_is_named(kind, stored) for kind in kinds if kind is not None):
        raise InputError(
            f"{weights.path} was trained as {stored}, not as {building.name_of(type(module))}. "
            "Give each entry of trained its own model, as in {weights:PATH,model:net.yaml}. If "
            f'the class was only renamed or moved, add former_names = ["{stored}"] to it'
        )
    module.load_state_dict(weights.tensors, strict=False)
    mark_trained(module)


def model_tensors(module: nn.Module) -> dict[str, Tensor]:
    """The state without the constellation's, which belongs to the link."""
    modules = module.named_modules(remove_duplicate=False)
    shared = tuple(f"{name}." for name, part in modules if isinstance(part, Constellation))
    return {name: t for name, t in module.state_dict().items() if not name.startswith(shared)}


def link_tensors(link: Link) -> dict[str, Tensor]:
    """The state of the precoder, the stages and a learned pilot."""
    return {name: t for name, t in link.state_dict().items() if name.startswith(_LEARNABLE_PARTS)}


def constellation_in(module: nn.Module) -> Constellation | None:
    return next((part for part in module.modules() if isinstance(part, Constellation)), None)


def warn_if_link_differs(weights: Weights, link: Link) -> None:
    present = link_tensors(link)
    for name, tensor in weights.link_tensors.items():
        if name not in present or not torch.equal(present[name].cpu(), tensor):
            warn(
                f"{weights.path} was trained together with a pilot, precoder or stage whose "
                f"weights this run does not use; to use them, add link_from={weights.path}"
            )
            return


def _constellation(weights: Weights) -> Constellation:
    header = weights.header
    return constellation_from(header.points or header.constellation, header.amplitudes or None)


def _check_constellation(weights: Weights, constellation: Constellation) -> None:
    trained, points = _constellation(weights), constellation.points.detach().cpu()
    if len(points) == len(trained.points) and torch.allclose(points, trained.points, atol=1e-6):
        return
    if weights.header.points or constellation.name != trained.name:
        setting = str(weights.header.points or trained.name).replace(" ", "")
        other = "other points" if constellation.name == trained.name else constellation.name
        raise InputError(
            f"{weights.path.name} was trained for {trained.name}, not {other}; "
            f"set constellation={setting} or train weights for {other}"
        )


def _check_shapes(
    weights: Weights, stored: dict[str, Tensor], own: dict[str, Tensor], target: str
) -> None:
    found, expected = ({name: t.shape for name, t in side.items()} for side in (stored, own))
    if found != expected:
        name = min(name for name in found | expected if found.get(name) != expected.get(name))
        raise InputError(
            f"{weights.path}: its weights, of the model {weights.header.model!r} with "
            f"{weights.header.arguments}, do not fit this {target}: {name} is "
            f"{found.get(name, 'missing')} there and {expected.get(name, 'missing')} here"
        )


def _is_named(kind: object, stored: str) -> bool:
    """Whether a class or factory is the one that a file names, without importing that name."""
    own = building.name_of(kind)
    module, _, name = stored.replace(":", ".").rpartition(".")
    if own == stored or vars(sys.modules.get(module, object)).get(name) is kind:
        return True
    # A script's classes have another module's name once it is imported.
    in_a_script = "__main__" in (module, own.partition(".")[0])
    return in_a_script and own.rpartition(".")[2] == name
