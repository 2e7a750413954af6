"""A frame size and a channel model, with the waveforms and links that fit them."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from afdm_torch.channels.antennas import between
from afdm_torch.channels.arrays import Arrays
from afdm_torch.channels.measured import MeasuredTaps
from afdm_torch.channels.profiles import Profile
from afdm_torch.channels.spread import delay_span
from afdm_torch.channels.targets import Scene
from afdm_torch.channels.uplink import ACCESS, Uplink, User, listed_users
from afdm_torch.constellations.constellation import Constellation, constellation_from
from afdm_torch.link import Code, Link
from afdm_torch.support import building, checks, files, quoted, units, unused
from afdm_torch.support.checks import InputError
from afdm_torch.support.errors import warn
from afdm_torch.support.scenario_files import SIDES, label_of, read_scenario, shipped_scenarios
from afdm_torch.waveforms.base import Rate, Waveform
from afdm_torch.waveforms.comb import CombPilots
from afdm_torch.waveforms.daft import AFDM, DAFTOFDM, OCDM, OFDM, whole_doppler
from afdm_torch.waveforms.layout import Layout, null_positions
from afdm_torch.waveforms.otfs import OTFS
from afdm_torch.waveforms.pilots import PilotLayout
from afdm_torch.waveforms.shaping import Pulse
from afdm_torch.waveforms.short_guard import ShortGuard, Zeros, short_reach
from afdm_torch.waveforms.superimposed import SuperimposedPilot

_PILOT_SETTINGS = {
    "pilot_energy": ("true", "comb", "dedicated"),
    "pilot_guard": ("true", "dedicated"),
    "pilot_share": ("superimposed",),
    "pilot_spacing": ("comb", "dedicated"),
}
_MAX_TAP_VALUES = 2**27  # of one frame over all pairs of antennas: 1 GB


@dataclass
class Scenario:
    """What a scenario file describes. Settings left at None follow from the channel.

    Attributes:
        prefix: default: the longest delay.
        doppler_guard: ξ. Default: 1 for fractional Dopplers, else 0.
        delay_bins: of the OTFS grid. Default: the largest divisor of n up to √n.
        pilot: false; true for one with guards, on AFDM and OTFS; comb, on OFDM; dedicated for
            whichever of these two the waveform has; or superimposed, on any.
        pilot_energy: of a guarded pilot or a comb. Default: one per reserved position.
        pilot_share: a superimposed pilot's part of the frame's energy. Default: 0.1.
        pilot_spacing: of a comb, in subcarriers.
        pilot_guard: the zeros of a short guard: their number, `[before, after]`, or auto. It also
            gives ξ, the delay bins, the pilot's energy and a comb's spacing defaults that suit.
        precoder: a unitary module with `forward(x)` and `inverse(y)`.
        transmitter: stages by name, on the samples before the channel.
        receiver: stages by name, after the noise and before demodulation.
        tx_antennas: of each user, with a stream on each.
        users: by name, each with its `power_db` and, if it differs, its `channel`.
        access: how users are told apart: by the receive `antennas`, or by blocks of `chirps`.
        tx_correlation, rx_correlation: a matrix, or the ρ of `R[i, j] = ρ^|i - j|`.
        pulse: the `rolloff` and the `oversampling` of a root-raised-cosine pair.
        null_symbols: positions that stay empty, or how many of those around n/2.
        subcarrier_spacing_khz: for real samples. Default: the channel's, if its file has one.
        audio_carrier_hz: the modem sends a real signal on this carrier.
        radar: its carrier and its targets, with the settings of `channels.targets.Scene`.
        paths: the channel between all antennas, which the link draws from.

    >>> load_scenario("paths21").otfs()
    OTFS(8 x 8, prefix=2)
    """

    name: str
    n: int
    channel: Profile
    constellation: str | Constellation = "qpsk"
    prefix: int | None = None
    doppler_guard: int | None = None
    delay_bins: int | None = None
    pilot: bool | str = False
    pilot_energy: float | None = None
    precoder: nn.Module | None = None
    transmitter: Mapping[str, nn.Module] | None = None
    receiver: Mapping[str, nn.Module] | None = None
    tx_antennas: int = 1
    rx_antennas: int = 1
    users: Mapping[str, Mapping[str, Any] | None] | None = None
    access: str = "antennas"
    tx_correlation: float | Sequence[Sequence[complex]] | None = None
    rx_correlation: float | Sequence[Sequence[complex]] | None = None
    pilot_share: float | None = None
    pilot_spacing: int | None = None
    pilot_guard: int | Sequence[int] | str | None = None
    pulse: Any = None
    null_symbols: int | Sequence[int] | None = None
    subcarrier_spacing_khz: float | None = None
    audio_carrier_hz: float | None = None
    radar: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        self.name = str(self.name)
        self.n = checks.whole("n", self.n, 1, checks.MAX_N)
        if not isinstance(self.channel, Profile):
            raise InputError("channel must be an afdm_torch.channels.Profile")
        built = constellation_from(self.constellation)
        self.constellation = built.name if isinstance(self.constellation, str) else built
        self.pulse, self._nulls = Pulse.of(self.pulse), null_positions(self.null_symbols, self.n)
        if self.subcarrier_spacing_khz is not None:
            units.spacing_hz(self.subcarrier_spacing_khz)
        if self.audio_carrier_hz is not None:
            checks.positive("audio_carrier_hz", self.audio_carrier_hz)
        self.paths = self._between_antennas()
        checks.delay_fits(self.n, self.paths.max_delay)
        checks.prefix_covers(self.prefix_length, self.paths.max_delay)
        self.scene = self._scene()
        most = _MAX_TAP_VALUES // (self.n * (self.paths.max_delay + 1))
        if (pairs := math.prod(self.paths.antennas)) > most:
            raise InputError(
                f"a frame of n = {self.n} with {self.paths.max_delay + 1} taps can have {most} "
                f"pairs of antennas (got {pairs}); use fewer, or lower n"
            )
        if not isinstance(self.pilot, bool):
            kinds = "false", "true", "comb", "dedicated", "superimposed"
            chosen = checks.choice("pilot", self.pilot, kinds)
            self.pilot = {"false": False, "true": True}.get(chosen, chosen)
        for name, served in _PILOT_SETTINGS.items():
            if getattr(self, name) is not None and str(self.pilot).lower() not in served:
                raise InputError(f"{name} needs pilot={' or '.join(served)}; else set it to null")
        if self.pilot_guard not in (None, "auto"):
            Zeros.of(self.pilot_guard)
        if self.pilot_guard is not None and self.access == "chirps":
            raise InputError("users' blocks of chirps need full guards; set pilot_guard=null")
        if self._nulls and self.access == "chirps":
            raise InputError("users' blocks of chirps fill the frame; set null_symbols=null")

    def _between_antennas(self) -> Profile:
        arrays = self.arrays = Arrays(
            self.rx_antennas, self.tx_antennas, self.rx_correlation, self.tx_correlation
        )
        self.rx_antennas, self.tx_antennas = arrays.rx, arrays.tx
        checks.choice("access", self.access, ACCESS)
        if users := self._users():
            return Uplink(users, arrays, self.n, self.access)
        if self.access == "chirps":
            raise InputError("access=chirps needs users; list them, or set access=antennas")
        return between(arrays, self._behind_pulse(self.channel), self.n)

    def _scene(self) -> Scene | None:
        if self.radar is None:
            return None
        if not isinstance(self.radar, Mapping):
            raise InputError("radar must be a mapping with carrier_ghz and targets")
        sizes = {"n": self.n, "prefix": self.prefix_length}
        for key in self.radar.keys() & {*sizes, unused.SPACING}:
            raise InputError(f"radar.{key} is the link's; set scenario.{key}")
        spacing = self.subcarrier_spacing_khz
        return building.call("radar", Scene, self.radar, **sizes, subcarrier_spacing_khz=spacing)

    def _users(self) -> dict[str, User]:
        listed = listed_users(self.users, self.channel).items()
        return {name: User(power, self._behind_pulse(own)) for name, (power, own) in listed}

    def _behind_pulse(self, channel: Profile) -> Profile:
        return channel if self.pulse is None else channel.behind(self.pulse.rolloff)

    @property
    def user_channels(self) -> list[Profile]:
        """Each user's model, before antennas and powers."""
        return [user.channel for user in self._users().values()] or [
            self._behind_pulse(self.channel)
        ]

    @property
    def prefix_length(self) -> int:
        if self.prefix is None:
            return self.paths.max_delay
        return checks.whole("prefix", self.prefix, 0, self.n)

    @property
    def guard(self) -> int:
        if self.doppler_guard is not None:
            return checks.whole("doppler_guard", self.doppler_guard)
        if self.pilot_guard is None:
            return int(self.paths.fractional)
        return short_reach(self.paths.max_doppler) - whole_doppler(self.paths.max_doppler)

    def afdm(self, c1: Rate | None = None, c2: Rate | None = None) -> AFDM:
        spreads = self.paths.max_delay, self.paths.max_doppler
        return AFDM.for_channel(self.n, *spreads, self.guard, c1, c2, self.prefix_length)

    def ofdm(self) -> OFDM:
        return OFDM(self.n, self.prefix_length)

    def ocdm(self) -> OCDM:
        return OCDM(self.n, self.prefix_length)

    def daft_ofdm(self, c1: Rate | None = None) -> DAFTOFDM:
        if c1 is not None:
            return DAFTOFDM(self.n, c1, self.prefix_length)
        table, *others = (channel.table for channel in self.user_channels)
        if table is None or any(other != table for other in others):
            raise InputError(
                "fitting c1 needs paths with fixed delays and Dopplers, the same for all users; "
                "set c1"
            )
        return DAFTOFDM.for_paths(self.n, *table, self.prefix_length)

    def otfs(self) -> OTFS:
        bins = self.delay_bins
        if bins is None:
            sizes = [size for size in range(1, self.n + 1) if self.n % size == 0]
            bins = max(size for size in sizes if size**2 <= self.n)
            if self.pilot_guard is not None:  # its echoes should not wrap round, either way
                most = self.n // (2 * short_reach(self.paths.max_doppler) + 1)
                wanted = min((s for s in sizes if s > self.paths.max_delay), default=self.n)
                bins = max(s for s in sizes if s <= max(1, min(max(bins, wanted), most)))
            if bins == 1 < self.n:
                warn(
                    f"n = {self.n} is prime, so OTFS has one delay bin and is the same as OFDM. "
                    "Choose an n with divisors"
                )
        if self.n % checks.whole("delay_bins", bins, 1):
            raise InputError(f"delay_bins must divide n = {self.n} (got {bins})")
        return OTFS(bins, self.n // bins, self.prefix_length)

    def link(
        self,
        waveform: Waveform | None = None,
        constellation: Constellation | None = None,
        code_for: Callable[[int], Code] | None = None,
    ) -> Link:
        """The link, by default with AFDM. `code_for` makes a code from its length in bits."""
        waveform = waveform or self.afdm()
        constellation = constellation or constellation_from(self.constellation)
        if not isinstance(waveform, Waveform) or waveform.n != self.n:
            raise InputError(f"waveform must be a waveform with n = {self.n} (got {waveform!r})")
        own = self.precoder, self.transmitter, self.receiver, self.pulse
        link = Link(waveform, constellation, self.paths, self.layout(waveform), None, *own)
        if code_for is not None:
            link.use_code(code_for(link.codeword_bits))
        return link

    def layout(self, waveform: Waveform) -> Layout | None:
        """Where the pilots and the users' data lie on this waveform. None for a frame of data."""
        paths, nulls = self.paths, self._nulls
        frame = waveform, paths.max_delay, paths.max_doppler
        shares = paths.antennas[1], paths.users if self.access == "chirps" else 1
        if self.pilot == "superimposed":
            return SuperimposedPilot(*frame, self.guard, self.pilot_share, *shares, nulls)
        if self.pilot_guard is not None:
            return self._short_pilot(waveform)
        if self.pilot == "comb" or (self.pilot == "dedicated" and isinstance(waveform, OFDM)):
            return CombPilots(*frame, self.pilot_spacing, self.pilot_energy, *shares, nulls=nulls)
        if self.pilot:
            own = self.guard, self.pilot_energy, paths.max_delay_at
            return PilotLayout(*frame, *own, *shares, nulls)
        return Layout(*frame, self.guard, *shares, nulls) if shares[1] > 1 or nulls else None

    def _short_pilot(self, waveform: Waveform) -> Layout:
        """One that need only resolve the taps that hold the bulk of the channel's power."""
        paths, span = self.paths, delay_span(self.paths, self.n)
        frame, streams = (waveform, paths.max_delay, paths.max_doppler), paths.antennas[1]
        suited = Zeros.for_channel(span, paths.max_doppler)
        if self.pilot == "dedicated" and isinstance(waveform, OFDM):
            own, nulls = (self.pilot_spacing, self.pilot_energy), self._nulls
            return CombPilots.for_strong_taps(*frame, *own, streams, span, suited.reserved, nulls)
        zeros = suited if self.pilot_guard == "auto" else self.pilot_guard
        return ShortGuard(*frame, zeros, self.pilot_energy, span, streams, self._nulls)


def scenario_from(settings: object) -> Scenario:
    """Build a scenario from the content of its file."""
    if not isinstance(settings, Mapping) or "channel" not in settings or "n" not in settings:
        raise InputError("scenario must be a mapping with at least n and channel")
    n = checks.whole("scenario.n", settings["n"], 1, checks.MAX_N)
    prefix = settings.get("prefix")
    built: dict[str, Any] = {"channel": _part("channel", settings["channel"], n=n, prefix=prefix)}
    built["users"] = _with_channels(settings.get("users"), settings["channel"], n=n, prefix=prefix)
    users = listed_users(built["users"], built["channel"]).values()
    if prefix is None:
        channels = [user.channel for user in users] or [built["channel"]]
        prefix = max(getattr(channel, "max_delay", 0) for channel in channels)
    sizes = {"n": n, "prefix": prefix}
    of_channel = settings["channel"] if building.is_node(settings["channel"]) else {}
    spacing = settings.get(unused.SPACING)
    if spacing is None:
        spacing = built[unused.SPACING] = of_channel.get(unused.SPACING)
    # A part with random weights is the same in every run, so that seeds can be pooled.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        if settings.get("precoder") is not None:
            built["precoder"] = _part("precoder", settings["precoder"], **sizes)
        for side in SIDES:
            built[side] = _stages(side, settings.get(side), sizes, spacing)
    if isinstance(settings.get("constellation"), Mapping):
        built["constellation"] = _part("constellation", settings["constellation"])
    return building.call("scenario", Scenario, {**settings, **built, "name": label_of(settings)})


def load_scenario(name_or_path: str | Path, **changes: object) -> Scenario:
    """A shipped scenario or a YAML file of your own, with `changes` such as `n=128`.

    `channel={"max_doppler": 1}` changes those settings of the channel and keeps the others, and
    `receiver={"adc": ...}` and `users={"far": ...}` do the same for stages and users. A precoder
    or a stage may be a module or a mapping with a `_target_`. None removes it, or a user.
    """
    path = Path(name_or_path)
    if path.suffix.lower() not in (".yaml", ".yml"):
        shipped = shipped_scenarios()
        path = shipped[checks.choice("scenario", str(name_or_path), shipped)]
    if changes.get("channel") == {}:
        del changes["channel"]
    settings = building.merged({"name": path.stem} | read_scenario(path, changes), changes)
    settings = quoted.as_meant(settings)
    for _, message in unused.misnamed(files.read_settings(path), settings):
        raise InputError(message)
    scenario = scenario_from(settings)
    for _, message in (*unused.other_spacings(settings), *unused_settings(settings, scenario)):
        raise InputError(message)
    return scenario


def unused_settings(settings: Mapping, scenario: Scenario) -> Iterator[unused.Finding]:
    """The settings of the antennas and of the channels that change no draw."""

    def between_antennas(name: str, value: Any) -> bytes:
        arrays = replace(scenario, **{name: value}).arrays
        return arrays.fading(np.random.default_rng(0), 1, 1).numpy().tobytes()

    def drawn(place: str, name: str, change: Any) -> bytes:
        for key in reversed([*place.split("."), name]):
            change = {key: change}
        bare = building.merged(settings, change) | dict.fromkeys((*SIDES, "precoder"))
        paths = scenario_from(bare).paths.draw(1, np.random.default_rng(0))
        return paths.taps(scenario.n).values.numpy().tobytes()

    given = {name: settings.get(name) for name in ("rx_correlation", "tx_correlation")}
    yield from unused.without_effect("", Scenario, given, between_antennas)
    for place, own in unused.parts_of(settings).items():
        node = building.merged(settings, {"channel": own})["channel"]
        # A speed of 0 is where a series of runs starts, with the settings of all the others.
        if place.startswith(SIDES) or not unused.is_ours(node) or node.get("speed_kmh") == 0:
            continue
        # A file of arrays is too slow to read again, and its reader checks its own settings.
        if (kind := building.locate(place, node["_target_"])) is not MeasuredTaps:
            yield from unused.without_effect(f"{place}.", kind, own, partial(drawn, place))


def _part(key: str, node: object, **offered: object) -> Any:
    if isinstance(node, nn.Module | Profile):
        return node
    return building.build(f"scenario.{key}", node, **offered)


def _with_channels(users: Any, common: object, **offered: object) -> Any:
    """The users, with their own channels built. One without a `_target_` changes `common`."""
    if not isinstance(users, Mapping):
        return users
    built = dict(users)
    for name, user in users.items():
        if isinstance(user, Mapping) and user.get("channel") not in (None, {}):
            node = building.merged({"channel": common}, {"channel": user["channel"]})["channel"]
            built[name] = {**user, "channel": _part(f"users.{name}.channel", node, **offered)}
    return built


def _stages(side: str, nodes: object, sizes: dict, spacing: float | None) -> Any:
    if not nodes:
        return None
    if not isinstance(nodes, Mapping | nn.ModuleDict) or "_target_" in nodes:
        raise InputError(
            f"scenario.{side} must give each stage a name, as in "
            f"{side}: {{first: {{_target_: my.Stage}}}}"
        )
    present = {name: node for name, node in nodes.items() if node is not None}
    # Only the package's stages get it, since a user's own may have another default.
    offered = {False: sizes, True: sizes | {unused.SPACING: spacing}}
    return {
        name: _part(f"{side}.{name}", node, **offered[unused.is_ours(node)])
        for name, node in present.items()
    }
