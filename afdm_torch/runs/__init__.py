"""What the commands do, for scripts: configured runs in folders that resume and extend.

Each function takes the command's settings, as its words or as keywords:
`compare("scenario.n=128", detectors=["mmse", "vamp"], snr_db=[5, 10], out="run", resume=True)`.
A class or a function stands for a node with that `_target_`, and a mapping changes a group's
settings.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

# Torch and Lightning take seconds to load, so each function imports what it needs.
if TYPE_CHECKING:
    from torch import nn

    from afdm_torch.evaluation.points import Point
    from afdm_torch.modem.transceiver import Packet

__all__ = ["analyze", "compare", "merge", "receive", "send", "sense", "train"]


def compare(*words: str, **settings: Any) -> list[Point]:
    """Run afdm-compare, and return its points. `trained` may also map labels to models or files."""
    return _study("compare", words, settings)


def sense(*words: str, **settings: Any) -> list[Point]:
    """Run afdm-sense, and return its points. `trained` is as in `compare`."""
    return _study("sense", words, settings)


def _study(command: str, words: Sequence[str], settings: dict) -> list[Point]:
    import torch
    from torch import nn

    from afdm_torch.runs import comparing
    from afdm_torch.runs.config import compose

    models, given = {}, settings.get("trained")
    if isinstance(given, Mapping) and "weights" not in given:
        models = {name: entry for name, entry in given.items() if isinstance(entry, nn.Module)}
        stored = [(name, entry) for name, entry in given.items() if name not in models]
        settings["trained"] = [{"weights": entry, "name": name} for name, entry in stored]
    with torch.random.fork_rng(devices=[]):  # a run seeds the generator, which is the caller's
        return getattr(comparing, command)(compose(command, words, settings), models)


def train(*words: str, **settings: Any) -> nn.Module:
    """Run afdm-train, and return the trained model."""
    import torch

    from afdm_torch.runs import training
    from afdm_torch.runs.config import compose

    with torch.random.fork_rng(devices=[]):
        return training.train(compose("train", words, settings))


def analyze(*words: str, **settings: Any) -> dict:
    """Run afdm-analyze, and return the content of its analysis.json."""
    from afdm_torch.runs import analyzing
    from afdm_torch.runs.config import compose

    return analyzing.analyze(compose("analyze", words, settings))


def send(*words: str, **settings: Any) -> Path:
    """Run afdm-send, and return the file of samples."""
    from afdm_torch.runs import sending
    from afdm_torch.runs.config import compose

    return sending.send(compose("send", words, settings))


def receive(*words: str, **settings: Any) -> list[Packet]:
    """Run afdm-receive, and return the packets. A file that is not whole raises `InputError`."""
    from afdm_torch.runs import receiving
    from afdm_torch.runs.config import compose

    return receiving.receive(compose("receive", words, settings))


def merge(
    *folders: str | Path,
    out: str | Path | None = None,
    overwrite: bool = False,
    x: str | Sequence[str] | None = None,
    **view: Any,
) -> list[Point]:
    """Run afdm-merge, and return its points. `curves` is a list of names, or maps to new ones."""
    from afdm_torch.runs import merging
    from afdm_torch.support import checks, files

    files.escape_missing_letters()
    paths = [Path(folder).expanduser() for folder in checks.listed("folders", folders)]
    place = None if out is None else Path(out).expanduser()
    return merging.merge(paths, place, overwrite, x, view)
