"""From a resolved config to scenarios, links, detectors and SNR grids."""

import functools
import math
import shlex
from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from afdm_torch.channels import MeasuredTaps, PathFile
from afdm_torch.channels.uplink import listed_users
from afdm_torch.constellations.constellation import Constellation, constellation_from
from afdm_torch.hardware import MeasuredAmplifier
from afdm_torch.interference import Recorded
from afdm_torch.link import Link
from afdm_torch.runs import unused_settings
from afdm_torch.runs.config import Run
from afdm_torch.scenario import Scenario, scenario_from
from afdm_torch.sensing.radar import Radar
from afdm_torch.support import building, checks
from afdm_torch.support.checks import InputError
from afdm_torch.support.errors import about
from afdm_torch.waveforms.base import Waveform
from afdm_torch.weights.loading import load_link_weights

_DECIBEL_RANGE = (-100.0, 200.0)
_MOST_POINTS = 1_000
_LEAST_STEP = 0.001
_READ_FROM_FILES = MeasuredTaps, PathFile, MeasuredAmplifier, Recorded


def scenario_of(run: Run) -> Scenario:
    node = run.config.get("scenario")
    if isinstance(node, dict):
        node.setdefault("name", run.choices.get("scenario", "custom"))
        unused_settings.check_names(run)
    scenario = scenario_from(node)
    unused_settings.check_parts(run, scenario)
    users = listed_users(scenario.users, scenario.channel).values()
    parts: list[object] = [user.channel for user in users] or [scenario.channel]
    parts += [*(scenario.transmitter or {}).values(), *(scenario.receiver or {}).values()]
    read = (part for part in parts if isinstance(part, _READ_FROM_FILES))
    for note in dict.fromkeys(part.note for part in read):
        print(note)
    return scenario


def constellation_of(run: Run, scenario: Scenario) -> Constellation:
    setting = run.config["constellation"]
    if isinstance(setting, Mapping):
        setting = building.build("constellation", setting)
    setting = scenario.constellation if setting is None else setting
    return constellation_from(setting, run.config["amplitudes"])


def group(run: Run, key: str) -> dict[str, dict]:
    """The entries of a group that is a list, such as `detectors`, by name."""
    entries = run.config.get(key) or {}
    if not isinstance(entries, Mapping):
        raise InputError(
            f"{key} must be chosen as a config group: {key}=[a,b] on the command line, or "
            f"`- override /{key}: [a, b]` under `defaults` in a file"
        )
    listed = [name for name, node in entries.items() if building.is_node(node)]
    for name in (name for name in entries if name not in listed):
        raise InputError(f"{key}.{name} is set, but {key}=[{','.join(listed)}] lacks {name}")
    return {str(name): node for name, node in entries.items()}


def waveforms_of(run: Run, scenario: Scenario) -> dict[str, Waveform]:
    """A target is a method of `Scenario`, or a callable that names `scenario`, `n` or `prefix`."""
    offered = {"self": scenario, "scenario": scenario, "n": scenario.n}
    waveforms = {
        name: building.build(f"waveforms.{name}", node, **offered, prefix=scenario.prefix_length)
        for name, node in group(run, "waveforms").items()
    }
    if not waveforms:
        raise InputError("waveforms must list at least one waveform")
    return waveforms


def links_of(run: Run, scenario: Scenario, constellation: Constellation) -> dict[str, Link]:
    def code_for(length: int) -> Any:
        offered = {"length": length, "bits_per_symbol": constellation.bits_per_symbol}
        return building.build("code", run.config["code"], **offered)

    coding = code_for if _chosen(run, "code", "ldpc") else None
    links = {}
    for name, waveform in waveforms_of(run, scenario).items():
        with about(f"waveforms.{name}"):
            links[name] = scenario.link(waveform, constellation, coding)
    unused_settings.check_frames(run, scenario, lambda own: waveforms_of(run, own).values())
    return with_link_weights(run, links)


def with_link_weights(run: Run, links: dict[str, Link]) -> dict[str, Link]:
    if (source := run.config.get("link_from")) is None:
        return links
    for link in links.values():
        with about("link_from"):
            load_link_weights(link, str(source))
    if isinstance(share := getattr(link.layout, "share", None), torch.Tensor):
        print(f"link_from: the learned pilot's share, {share:.3g}, replaces the scenario's")
    return links


def estimator_of(run: Run, link: Link) -> nn.Module | None:
    node = _chosen(run, "estimator", "bem, paths, lmmse or noisy")
    return building.build("estimator", node, channel=link.channel) if node else None


def _chosen(run: Run, key: str, options: str) -> Mapping | None:
    """The node of a group that may be left out."""
    node = run.config.get(key)
    if node and not building.is_node(node):
        raise InputError(f"{key} has settings but is not chosen; add {key}={options}")
    return node


def offered_by(link: Link) -> dict[str, Any]:
    """What any model may ask for by name."""
    offered = {"constellation": link.constellation, "n": link.waveform.n}
    if isinstance(link, Radar):
        return offered | {"max_delay": link.scene.max_delay, "max_doppler": link.scene.max_doppler}
    return offered


def build_model(key: str, node: object, link: Link, **told: object) -> nn.Module:
    """`told` is what a classical detector may ask for by name, and a learned one may not."""
    module = building.build(key, node, **offered_by(link), **told)
    if not isinstance(module, nn.Module):
        raise InputError(f"{key} must be a torch.nn.Module (got {type(module).__name__})")
    return module


def detectors_of(run: Run, link: Link, key: str = "detectors") -> dict[str, nn.Module]:
    stages = {"transmitter": link.transmitter, "receiver": link.receiver}
    return {
        name: build_model(f"{key}.{name}", node, link, **stages)
        for name, node in group(run, key).items()
    }


def as_overrides(values: Mapping) -> str:
    return shlex.join(f"{key}={value}".replace(", ", ",") for key, value in values.items())


def device_of(name: object) -> torch.device:
    try:
        device = torch.device(str(name))
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend has its own way to say that it is absent
        raise InputError(
            f"device must be cpu or an accelerator of this machine, such as cuda:0 "
            f"(got {name!r}: {str(error).splitlines()[0][:80]})"
        ) from None
    return device


def decibels(key: str, value: object) -> list[float]:
    """A number, a list in any order, `start:step:stop` or `{start, step, stop}`, ends included."""
    check = functools.partial(checks.number, key, low=_DECIBEL_RANGE[0], high=_DECIBEL_RANGE[1])
    if isinstance(value, list) and value:
        return sorted({point for entry in value for point in decibels(key, entry)})
    try:
        if isinstance(value, Mapping) and value.keys() == {"start", "step", "stop"}:
            start, step, stop = (check(value[name]) for name in ("start", "step", "stop"))
        elif isinstance(value, str) and ":" in value:
            start, step, stop = (check(float(part)) for part in value.split(":"))
        else:
            return [round(check(value), 3) + 0.0]
        count = math.floor((stop - start) / step + 1e-9) + 1
        checks.whole(key, count, 1)
    except (ValueError, ZeroDivisionError, OverflowError):
        raise InputError(
            f"{key} must be a number from {_DECIBEL_RANGE[0]:g} to {_DECIBEL_RANGE[1]:g}, a list "
            f"such as [0,2.5,5], or a range start:step:stop such as 0:2:20 (got {value!r})"
        ) from None
    if count > _MOST_POINTS or count > 1 and abs(step) < _LEAST_STEP:
        least = max(_LEAST_STEP, math.ceil(1e3 * abs(stop - start) / (_MOST_POINTS - 1)) / 1e3)
        raise InputError(
            f"{key} has {count:,} points {abs(step):g} dB apart, and a range can have at most "
            f"{_MOST_POINTS:,}, at least {_LEAST_STEP:g} dB apart; take a larger step, such as "
            f"{key}={start:g}:{math.copysign(least, step):g}:{stop:g}"
        )
    return decibels(key, [start + step * index for index in range(count)])
