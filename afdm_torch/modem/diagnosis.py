"""The likely cause when no packet decodes. Each suspicion is tried on a part of the recording."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np
from scipy.ndimage import median_filter

from afdm_torch.modem import transceiver as statuses
from afdm_torch.modem.baseband import Baseband
from afdm_torch.modem.search import search
from afdm_torch.modem.transceiver import Packet, Transceiver
from afdm_torch.readers import recordings
from afdm_torch.readers.recordings import Recording
from afdm_torch.support.checks import InputError

_TYPES = "cu8", "cs8", "cs16", "cf32"
_AUDIO_KHZ = 8, 11.025, 16, 22.05, 24, 32, 44.1, 48, 88.2, 96, 192
_RADIO_MHZ = (
    *(0.25, 0.96, 1, 1.024, 1.2, 1.4, 1.536, 1.8, 1.92, 2, 2.048, 2.4, 2.5, 2.56, 2.88),
    *(3, 3.2, 3.84, 4, 5, 6, 8, 10, 20),
)
_TRIED_SAMPLES = 2**16  # of the link's. That is six packets of the default size on sdr.
_MOST_CLIPPED = 0.02
_WEAK_DB = 6.0  # over Shannon's limit for the link's rate. From there on few frames fail.
_CLEARLY_DB, _CLEAN_DB = 3.0, 12.0  # no misreading leaves a preamble that clean
_STANDS_OUT = 2.5  # a signal's power over the noise's, in some stretch of time or of frequency

AsType = Callable[[str], Recording] | None


def diagnosis(
    modem: Transceiver, source: Baseband, packets: Sequence[Packet], as_type: AsType = None
) -> str:
    """The cause and the way out. `as_type` opens a raw file with another sample type."""
    as_read = max((packet.snr_db for packet in packets), default=-math.inf)
    if cause := misreading(modem, source, as_type, as_read):
        return cause
    if packets:
        return of_damage(modem, source, packets)
    recording, powers = source.recording, recordings.spectrogram(source.recording)
    if note := _clipping(recording, int(_onsets(recording)[0] * recording.count)):
        return note
    air, (spectrum, low, high) = modem.air, _band(source)
    advice = "Check the frequency, the gain and the cables, and start recording before you send"
    if all(own.max() <= _STANDS_OUT * np.median(own) for own in (spectrum, powers.sum(0))):
        return f"there is no signal: the recording holds only noise or silence. {advice}"
    seen = "sound" if air.carrier_hz else f"a signal from {low:+,.0f} to {high:+,.0f} Hz"
    return (
        f"there is {seen}, but no preamble of this scenario, whose band is {air.bandwidth_hz:,g} "
        "Hz wide. If that is your own, it was sent with another scenario, or sample_rate is "
        f"wrong. If not, no signal of yours arrived. {advice}"
    )


def misreading(
    modem: Transceiver, source: Baseband, as_type: AsType, as_read_db: float = -math.inf
) -> str | None:
    """The way of reading the file that gives the best preamble, if that is clearly a better one.

    A wrong way may still show the samples' signs, and so a faint preamble.
    """
    best, found = as_read_db + _CLEARLY_DB, None
    suspicions, onsets = _suspicions(modem, source, as_type), functools.cache(_onsets)
    if math.isinf(as_read_db):  # at a wrong rate there is no preamble at all
        suspicions = itertools.chain(suspicions, _other_rates(modem, source))
    with warnings.catch_warnings(action="ignore"):
        for other, cause in suspicions:
            if found and best >= _CLEAN_DB:
                break
            with suppress(InputError):  # a wrong type gives any value, and NaN too
                if (snr_db := _preambles_snr_db(modem, other, onsets(other.recording))) > best:
                    best, found = snr_db, cause
    return found


def of_damage(modem: Transceiver, source: Baseband, packets: Sequence[Packet]) -> str:
    """Why packets failed whose preambles were found."""
    failed = [packet for packet in packets if not packet.ok]
    kinds, link = {packet.status for packet in failed}, modem.link
    headers = [packet.header for packet in failed if packet.header is not None]
    if statuses.NEWER in kinds:
        return f"the packets have format {max(h.version for h in headers)}; upgrade afdm-torch"
    if statuses.OTHER_CODE in kinds:
        rate = next(p.header.rate for p in failed if p.header and p.status == statuses.OTHER_CODE)
        return f"the packets have another code, of a rate near {rate / 255:.2f}; set code.rate"
    if kinds == {statuses.CUT_SHORT}:
        return "the recording ends within a packet; record for longer"
    if note := _clipping(source.recording, failed[0].start, failed[0].stop):
        return note
    snr_db = float(np.median([packet.snr_db for packet in failed]))
    limit_db = 10 * math.log10(2 ** (link.message_bits / link.data_symbols) - 1)
    if snr_db < limit_db + _WEAK_DB:
        return (
            f"the signal is too weak or too distorted, at an SNR of {snr_db:.1f} dB; change the "
            "gains, or send with a lower code.rate"
        )
    if not any(packet.header for packet in packets):
        return (
            f"preambles come at an SNR of {snr_db:.0f} dB, but no header decodes, so they were "
            "sent with another scenario, waveform or constellation; give both commands the same "
            "settings"
        )
    return (
        f"the preambles came at an SNR of {snr_db:.0f} dB, which should do. So samples were "
        "dropped, another transmitter interfered, or the channel faded within the packets"
    )


def _onsets(recording: Recording) -> list[float]:
    """A little before its first and longest loud stretches, as shares of its length."""
    loudness = recordings.spectrogram(recording).sum(0)
    is_loud = loudness > min(_STANDS_OUT * np.quantile(loudness, 0.05), np.mean(loudness))
    starts, stops = np.diff(is_loud, prepend=False, append=False).nonzero()[0].reshape(-1, 2).T
    chosen = {*starts[:1], *starts[np.argsort(starts - stops)[:2]]} or {0}
    return [max(0, start - 1) / len(loudness) for start in sorted(chosen)]


def _band(source: Baseband) -> tuple[np.ndarray, float, float]:
    """The spectrum without DC and spurs, and the ends of its strong part in hertz."""
    spectrum = median_filter(recordings.spectrogram(source.recording).mean(1), 7, mode="wrap")
    strong = (spectrum >= spectrum.max() / 4).nonzero()[0] - len(spectrum) // 2
    return spectrum, *(strong[[0, -1]] * source.rate_hz / len(spectrum))


def _suspicions(
    modem: Transceiver, source: Baseband, as_type: AsType
) -> Iterator[tuple[Baseband, str]]:
    recording, rate, air = source.recording, source.rate_hz, modem.air
    centre = source.centre_hz - (air.carrier_hz or 0)
    swapped = "I and Q are swapped, or the spectrum is mirrored; add swap_iq=true, or remove it"
    yield modem.baseband(recording.mirrored(), rate, centre), swapped
    middle = round(sum(_band(source)[1:]) / 2, -3)
    if not air.carrier_hz and abs(middle - centre) > air.link_rate / 4:
        cause = f"the signal lies far from the recording's middle; set offset_hz={middle:.0f}"
        yield modem.baseband(recording, rate, middle), cause
    for name in (name for name in _TYPES if as_type and name != recording.kind):
        with suppress(InputError):
            other = modem.baseband(as_type(name), rate, centre)  # type: ignore[misc]
            cause = f"the samples are {name}, and were read as {recording.kind}"
            yield other, f"{cause}; set sample_type={name}"


def _other_rates(modem: Transceiver, source: Baseband) -> Iterator[tuple[Baseband, str]]:
    recording, rate, air = source.recording, source.rate_hz, modem.air
    centre = source.centre_hz - (air.carrier_hz or 0)
    usual = [1e3 * k for k in _AUDIO_KHZ] if air.carrier_hz else [1e6 * m for m in _RADIO_MHZ]
    related = [air.sample_rate * 2.0**power for power in range(-1, 4)]
    for own in dict.fromkeys(map(round, [*related, *usual])):
        if own != rate and air.least_rate_hz <= own <= 100 * air.link_rate:
            cause = f"the recording has {own:,} samples a second, and was read with {rate:,.0f}"
            yield modem.baseband(recording, own, centre), f"{cause}; set sample_rate={own}"


def _preambles_snr_db(modem: Transceiver, source: Baseband, places: list[float]) -> float:
    count = source.count // modem.air.pulse.oversampling
    noise_var = math.inf
    for place in places:
        first = int(place * count) - len(modem.air.preamble.samples)
        guesses = search(modem.air, source, first, min(first + _TRIED_SAMPLES, count))
        if lock := modem.synchroniser.lock(source, guesses):
            noise_var = min(noise_var, float(lock.noise_var.min()))
    return -10 * math.log10(noise_var)


def _clipping(recording: Recording, start: int, stop: int | None = None) -> str | None:
    stop = min(recording.count, stop or start + _TRIED_SAMPLES, start + _TRIED_SAMPLES)
    samples = recording.read(min(start, stop - 1), stop)
    parts = np.stack([samples.real, samples.imag])
    ends = parts.min(1, keepdims=True), parts.max(1, keepdims=True)
    share = np.isin(parts, ends)[(ends[0] < ends[1])[:, 0]].sum() / parts.size
    if share < _MOST_CLIPPED:
        return None
    levels = len(np.unique(parts))
    if levels <= 4 and abs(parts).max() <= 2 and recording.kind != "cf32":
        return "there is no signal: the samples only flicker in their last bit; raise the gain"
    return f"the recording is clipping, in {share:.0%} of its values; lower the receiver's gain"
