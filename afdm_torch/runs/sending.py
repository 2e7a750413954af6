"""A file as samples for a radio or a loudspeaker."""

import shlex
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import resample_poly
from tqdm import tqdm

from afdm_torch.modem import transfer
from afdm_torch.modem.baseband import ratio_of
from afdm_torch.modem.packets import MOST_BYTES, VERSION
from afdm_torch.modem.transceiver import Transceiver
from afdm_torch.readers import doubts, sample_writing
from afdm_torch.runs import recorded, run_folder
from afdm_torch.runs.config import Run
from afdm_torch.support import checks, files, units
from afdm_torch.support.checks import InputError

_STEM = "burst"
_SILENT_FRAMES = 4  # at each end, since radios and players often drop their first samples


def send(run: Run) -> Path:
    config = run.config
    source = doubts.named_file("input", config["input"], "input=photo.jpg")
    content = files.existing_file(source, transfer.MOST_FILE_BYTES).read_bytes()
    size = checks.whole("packet_bytes", config["packet_bytes"], 1, MOST_BYTES)
    scenario, waveform, link = recorded.link_of(run)
    modem = Transceiver(scenario, link)
    kind = config["sample_type"] or ("wav" if modem.air.carrier_hz else "sigmf")
    names = sample_writing.names_for(
        _STEM, checks.choice("sample_type", kind, sample_writing.KINDS)
    )
    rate = _rate(config["sample_rate"], modem)
    count = max(1, -(-len(content) // size))
    description = f"afdm-torch packets of format {VERSION}: {scenario.name}, {waveform}"
    every = [name for own in sample_writing.KINDS for name in sample_writing.names_for(_STEM, own)]
    with run_folder.claim(run.out, config["overwrite"], more=[*every, recorded.SENT_FILE]):
        files.write_atomically(run.out / recorded.SENT_FILE, content)
        bursts = tqdm(transfer.bursts(modem, content, size), "Sending", count, unit=" packets")
        blocks = _blocks(modem, (own.numpy() for own in bursts), rate)
        samples = sample_writing.write_samples(run.out / names[0], blocks, rate, description)
        run_folder.record(run)
    print(
        f"Wrote {units.counted(len(content), 'byte')} as {units.counted(count, 'packet')} to "
        f"{shlex.quote(str(run.out / names[0]))}\n"
        f"  {samples / rate:.3g} s at {rate:,.0f} samples a second, in a band of "
        f"{modem.air.bandwidth_hz / 1e3:g} kHz"
    )
    return run.out / names[0]


def _rate(setting: object, modem: Transceiver) -> float:
    rate = modem.sample_rate if setting is None else checks.positive("sample_rate", setting)
    ratio_of(rate, modem.sample_rate)
    if rate < (least := modem.air.least_rate_hz):
        raise InputError(f"sample_rate must be at least {least:,g} for this signal (got {rate:g})")
    return rate


def _blocks(
    modem: Transceiver, bursts: Iterator[np.ndarray], rate: float
) -> Iterator[tuple[np.ndarray, str | None]]:
    air, ratio = modem.air, ratio_of(rate, modem.sample_rate)
    kind = np.float32 if air.carrier_hz else np.complex64
    silence = np.zeros(round(_SILENT_FRAMES * air.frame * rate / air.link_rate), kind)
    yield silence, None
    for number, burst in enumerate(bursts, 1):
        burst = burst.real if air.carrier_hz else burst
        yield resample_poly(burst, ratio.numerator, ratio.denominator), f"packet {number}"
    yield silence, None
