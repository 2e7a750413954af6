"""The settings of a scenario that were given and would not be used as they were meant.

Each finder yields a setting's dotted key, and a message with the way out.
"""

import difflib
import inspect
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import redirect_stdout
from typing import Any

from afdm_torch.support import building
from afdm_torch.support.errors import InputError, warn
from afdm_torch.support.scenario_files import SIDES

Finding = tuple[str, str]
SPACING = "subcarrier_spacing_khz"
_NAMED = (*SIDES, "users")
_SERIAL = r"(_?\d+|_[a-z])$"  # user2 beside user1 is no slip
_LIKENESS = 0.75
# Only for the message: a setting is found to be unused whether it is listed here or not.
_NEEDS = {
    "rx_correlation": "rx_antennas above 1",
    "tx_correlation": "tx_antennas above 1",
    "los_angle_deg": "a line of sight, from k_factor_db, and a speed",
    "pilot_spacing": "a comb, which only ofdm has",
    "pilot_guard": "afdm or otfs among the waveforms",
    "delay_bins": "otfs among the waveforms",
    "doppler_guard": "afdm at its default c1, or a pilot other than a comb",
    "subcarrier_spacing_khz": "a column in hertz or seconds",
}


def misnamed(base: Mapping, settings: Mapping) -> Iterator[Finding]:
    """Stages and users that `settings` has and `base` lacks, where one of `base` was meant."""
    known, own = _entries(base), _entries(settings)
    kept = [key for key, entry in known.items() if entry is not None and own.get(key) is not None]
    for key, entry in own.items():
        if key not in known and entry is None and not kept:
            warn(f"scenario.{key}=null removes nothing, since the scenario has no such part")
        if key in known or not kept:
            continue
        group, _, name = key.partition(".")
        alike = [other for other in kept if other.startswith(group) and _is_slip(name, other)]
        is_partial = group in SIDES and isinstance(entry, Mapping) and "_target_" not in entry
        if entry is None or is_partial:
            nearest = max(kept, key=lambda other: _likeness(name, other.partition(".")[2]))
            yield key, f"there is no scenario.{key}; did you mean scenario.{nearest}?"
        elif alike:
            hint = (
                f"did you mean scenario.{alike[0]}? To add one, give it a name that is less alike"
            )
            yield key, f"there is no scenario.{key}; {hint}"


def _entries(settings: Mapping) -> dict[str, Any]:
    groups = {key: settings[key] for key in _NAMED if isinstance(settings.get(key), Mapping)}
    return {f"{key}.{name}": entry for key, own in groups.items() for name, entry in own.items()}


def _likeness(name: str, other: str) -> float:
    if sorted(name.lower()) == sorted(other.lower()):  # two letters are swapped
        return 1
    return difflib.SequenceMatcher(None, name.lower(), other.lower()).ratio()


def _is_slip(name: str, key: str) -> bool:
    other = key.partition(".")[2]
    is_serial = re.sub(_SERIAL, "", name) == re.sub(_SERIAL, "", other)
    return not is_serial and _likeness(name, other) >= _LIKENESS


def other_spacings(settings: Mapping) -> Iterator[Finding]:
    """A link has one subcarrier spacing, and a stage needs it only for a setting in hertz."""
    first = None if settings.get(SPACING) is None else (SPACING, settings[SPACING])
    for place, part in parts_of(settings).items():
        own = part if isinstance(part, Mapping) else vars(part)
        if (spacing := own.get(SPACING)) is None:
            continue
        key, first = f"{place}.{SPACING}", first or (place, spacing)
        if is_ours(part) and place.startswith(SIDES) and not is_in_hertz(own):
            yield key, f"scenario.{key} is only for a setting in hertz; set scenario.{key}=null"
        elif spacing != first[1]:
            clash = f"scenario.{first[0]} has {first[1]} kHz and scenario.{place} has {spacing}"
            yield (
                key,
                f"a link has one subcarrier spacing, but {clash}; set scenario.{key}={first[1]}",
            )


def parts_of(settings: Mapping) -> dict[str, Any]:
    """The channel, the users' own channels and the stages, by their dotted keys."""
    parts = {"channel": settings["channel"]}
    for key, entry in _entries(settings).items():
        if key.startswith(SIDES):
            parts[key] = entry
        elif entry:
            parts[f"{key}.channel"] = entry.get("channel")
    return {key: part for key, part in parts.items() if part is not None}


def is_ours(node: object) -> bool:
    """Whether it names one of the package's classes. Of a user's class, nothing is assumed."""
    if not building.is_node(node):
        return False
    return building.name_of(building.locate("scenario", node["_target_"])).startswith("afdm_torch.")


def is_in_hertz(node: Mapping) -> bool:
    return any(
        re.search(r"(^|_)[kmg]?hz$", key)
        for key in node
        if key != SPACING and node[key] is not None
    )


def without_effect(
    place: str, target: Callable, given: Mapping, effect: Callable[[str, object], object]
) -> Iterator[Finding]:
    """Those of a class's optional settings that have one `effect(name, value)` at any value.

    Trying values finds every setting that needs another, with no list of them to keep up.
    """
    parameters = inspect.signature(target).parameters
    for name, value in given.items():
        default = parameters[name].default if name in parameters else inspect.Parameter.empty
        value = value.tolist() if hasattr(value, "tolist") else value
        if default is inspect.Parameter.empty or value is None or value == default:
            continue
        own = _tried(effect, name, value)
        if own is None or _tried(effect, name, default) != own:
            continue
        # The value may only spell out what the default comes to.
        is_number = isinstance(value, int | float)
        others = (value + 1, value / 2 or 0.5) if is_number else (0.5,)
        if {_tried(effect, name, other) for other in others} - {None} == {own}:
            key, plain = f"{place}{name}", "null" if default is None else default
            needs = f", since it needs {_NEEDS[name]}" if name in _NEEDS else ""
            yield key, f"scenario.{key} changes nothing here{needs}; set scenario.{key}={plain}"


def _tried(effect: Callable[[str, object], object], name: str, value: object) -> object:
    """None if the value is refused."""
    try:
        with warnings.catch_warnings(action="ignore"), redirect_stdout(None):
            return effect(name, value)
    except InputError:
        return None
