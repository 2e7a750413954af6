"""From a config to the modem's link, its recording and what was sent."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from tqdm import tqdm

from afdm_torch.coding.ldpc import LDPC
from afdm_torch.link import Link
from afdm_torch.modem import captures, diagnosis, transfer
from afdm_torch.modem.air import on_air
from afdm_torch.modem.baseband import Baseband
from afdm_torch.modem.captures import CapturedLink
from afdm_torch.modem.decoding import FrameDecoder
from afdm_torch.modem.transceiver import Packet, Transceiver
from afdm_torch.readers import doubts, sample_files, sample_writing
from afdm_torch.readers.recordings import Recording, open_recording
from afdm_torch.readers.sample_writing import KINDS
from afdm_torch.runs import settings
from afdm_torch.runs.config import Run
from afdm_torch.runs.run_folder import CONFIG_FILE
from afdm_torch.scenario import Scenario
from afdm_torch.support import building, checks, files, units
from afdm_torch.support.checks import InputError
from afdm_torch.support.escaping import say
from afdm_torch.support.modules import sharing_copy

SENT_FILE = "sent.bin"
_COMPRESSED_SOUND = ".m4a", ".mp3", ".aac", ".ogg", ".opus", ".flac", ".amr", ".webm"
_OF_RECORDING = "sent", "sample_type", "sample_rate", "offset_hz", "swap_iq"


class Opened(NamedTuple):
    """`as_type` opens it again with another sample type, if it is a raw file."""

    path: Path
    source: Baseband
    as_type: Callable[[str], Recording] | None


def link_of(run: Run) -> tuple[Scenario, str, Link]:
    """The scenario on the air, and its one waveform's name and link."""
    scenario = on_air(settings.scenario_of(run))
    links = settings.links_of(run, scenario, settings.constellation_of(run, scenario))
    if len(links) > 1:
        raise InputError(f"a recording has one waveform; choose it, as in waveforms=[{min(links)}]")
    return scenario, *next(iter(links.items()))


def links_to_compare(run: Run) -> tuple[Scenario, dict[str, Link]]:
    """The simulated links of afdm-compare and afdm-train, or else that of their recording."""
    if run.config.get("recording") is not None:
        return _captured(run)
    for key in (key for key in _OF_RECORDING if run.config.get(key)):
        raise InputError(f"{key} needs recording=FILE; else leave it out")
    scenario = settings.scenario_of(run)
    return scenario, settings.links_of(run, scenario, settings.constellation_of(run, scenario))


def opened(run: Run, modem: Transceiver) -> Opened:
    config, air = run.config, modem.air
    path = doubts.named_file("recording", config["recording"], "recording=capture.cu8")
    given, names = config["sample_rate"], (sample_writing.names_for("burst", k) for k in KINDS)
    if burst := next((own for k in names if (own := path.expanduser() / k[0]).is_file()), None):
        path, given = burst, given or _setting_in(burst.parent, "sample_rate")
    if path.suffix.lower() in _COMPRESSED_SOUND:
        raise InputError(f"{path}: convert it first, as with: ffmpeg -i FILE sound.wav")

    def as_type(name: str | None) -> Recording:
        with doubts.about(path):
            own = open_recording(path, None, None, name, may_be_cut=True, may_be_real=True)
        return own.mirrored() if checks.flag("swap_iq", config["swap_iq"] or False) else own

    recording = as_type(config["sample_type"])
    rate = None if given is None else checks.positive("sample_rate", given)
    if (actual := rate or recording.rate_hz or air.sample_rate) < air.least_rate_hz:
        way_out = "record at a higher rate, or give sample_rate in hertz"
        if path.suffix.lower() == ".wav" and not air.carrier_hz:
            way_out = "for sound, add scenario=audio"
        raise InputError(
            f"{path}: has {actual:,g} samples a second, and this scenario's signal needs "
            f"{air.least_rate_hz:,g}; {way_out}"
        )
    offset = checks.number("offset_hz", config["offset_hz"] or 0, -actual / 2, actual / 2)
    source = modem.baseband(recording, rate, offset)
    whose = "as given" if rate else "as it states" if recording.rate_hz else "the scenario's"
    say(
        f"Reading {path.name} as {recording.kind}: {recording.count / source.rate_hz:,.3g} s at "
        f"{source.rate_hz:,.0f} samples a second ({whose})."
    )
    return Opened(path, source, as_type if recording.kind in sample_files.RAW_TYPES else None)


def packets_in(modem: Transceiver, file: Opened, title: str = "Receiving") -> list[Packet]:
    layout = "{desc} {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    packets: list[Packet] = []
    with tqdm(total=file.source.count, desc=title, bar_format=layout) as bar:

        def advance(samples: int) -> None:
            good = sum(packet.ok for packet in packets)
            bar.set_postfix_str(f"{good:,} of {len(packets):,} packets ok", refresh=False)
            bar.update(samples)

        with doubts.about(file.path):
            packets.extend(modem.packets_in(file.source, advance))
    return packets


def sent_of(run: Run) -> tuple[bytes | None, int | None]:
    """The file that was sent, and its packets' size if afdm-send's folder states it."""
    if run.config["sent"] is None:
        return None, None
    path, size = Path(str(run.config["sent"])).expanduser(), None
    if path.is_dir():
        path, size = path / SENT_FILE, _setting_in(path, "packet_bytes")
    try:
        return files.existing_file(path, transfer.MOST_FILE_BYTES).read_bytes(), size
    except InputError as error:
        raise InputError(f"sent: {error}; name the folder of afdm-send, or the file") from None


def _setting_in(folder: Path, key: str) -> Any:
    """One of afdm-send's, or None if the folder does not say."""
    with suppress(InputError):
        return files.read_settings(folder / CONFIG_FILE).get(key)
    return None


def _captured(run: Run) -> tuple[Scenario, dict[str, Link]]:
    if run.config.get("learn") or (run.config.get("training") or {}).get("vary"):
        raise InputError("a recording's link is fixed; set learn=[] and training.vary=null")
    (scenario, waveform, link), (sent, _) = link_of(run), sent_of(run)
    # Which packets are known must not depend on how the compared receivers decode.
    finder = sharing_copy(link)
    if isinstance(link.code, LDPC):
        finder.use_code(FrameDecoder(None, link).default_code(link, link.code.rate))
    modem = Transceiver(scenario, finder)
    packets = packets_in(modem, file := opened(run, modem), "Finding packets")
    if sent is None:
        known = [(p, p.header, p.payload) for p in packets if p.ok and p.header]
    else:
        known = [own for own in transfer.parts_of(sent, packets) if modem.frames_in(own[1])]
    if not known:
        cause = diagnosis.diagnosis(modem, file.source, packets, file.as_type)
        raise InputError(f"recording: no packet can be used, since {cause}")
    each = max(modem.frames_in(header) for _, header, _ in known) * scenario.n
    found, known = len(known), known[: max(3, captures.MOST_SYMBOLS // each)]
    own = CapturedLink.of(link, modem, file.source, known)
    say(
        f"Of {units.counted(len(packets), 'packet')}, {found:,} have "
        f"{'a CRC that holds' if sent is None else 'a header'}. {own.packets[0]:,} serve for "
        f"training, {own.packets[1]:,} for validation and {own.packets[2]:,} for the comparison, "
        f"whose SNR is {own.highest_snr_db:g} dB. Lower SNRs are made by adding noise."
    )
    words = {"recording": file.path.name}
    words |= {"packets": "only those that decoded"} if sent is None else {}
    return replace(scenario, name=building.labelled(scenario.name, words)), {waveform: own}
