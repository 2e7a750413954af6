"""The one reader of I/Q samples, for amplifiers, interferers and the modem."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from afdm_torch.readers import doubts, sample_files, sample_tables
from afdm_torch.readers.array_files import MAX_VALUES
from afdm_torch.support import checks, files
from afdm_torch.support.checks import InputError

_ARRAY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_TEXT_SUFFIXES = (".csv", ".tsv", ".txt")
_BLOCK = 2**20
_PIECES = 8  # that a spectrogram averages
_LOADED_BYTES = 2**26  # a larger .npy file stays on the disk


@dataclass(frozen=True)
class Recording:
    """Samples that need not fit in memory.

    Attributes:
        read: gives the complex samples from a start up to a stop.
        kind: how they are stored, in a word or two.
        rate_hz: the samples a second, if the file says.
    """

    count: int
    read: Callable[[int, int], np.ndarray]
    kind: str
    rate_hz: float | None = None

    @classmethod
    def of(cls, samples: np.ndarray, kind: str = "an array") -> "Recording":
        return cls(len(samples), lambda start, stop: samples[start:stop], kind)

    def mirrored(self) -> "Recording":
        return replace(self, read=lambda start, stop: self.read(start, stop).conj())

    def blocks(self, start: int = 0, stop: int | None = None) -> Iterator[np.ndarray]:
        """In order, and known to be finite."""
        stop = self.count if stop is None else stop
        for first in range(start, stop, _BLOCK):
            block = self.read(first, min(first + _BLOCK, stop))
            if not (is_finite := np.isfinite(block)).all():
                raise InputError(
                    f"sample {first + is_finite.argmin()} is NaN or infinite; cut it out, or "
                    f"check that the samples are stored as {self.kind}"
                )
            yield block


def open_recording(
    path: Path,
    variable: str | None = None,
    role: str | None = None,
    sample_type: str | None = None,
    may_be_cut: bool = False,
    may_be_real: bool = False,
) -> Recording:
    """Call it within `doubts.about(path)`, so that errors name the file.

    Args:
        variable: which of several signals: an array's name, `in` for `I_in` and `Q_in`, or the
            number of a SigMF channel.
        role: `input` or `output`. It picks the signal whose name says so, and messages call the
            setting `input_variable` or `output_variable`.
        sample_type: of a raw file whose name does not say it, such as `cs16`.
        may_be_cut: whether a file that was cut short gives its samples, with a warning.
        may_be_real: whether a WAV file may have one channel, which then is both I and Q.
    """
    path, suffix = sample_files.sigmf_of(path.expanduser()), path.suffix.lower()
    if not files.existing_file(path, 2**63).stat().st_size:
        raise InputError("the recording is empty")
    is_sigmf = sample_files.is_sigmf(path)
    if sample_type is not None and (is_sigmf or suffix in (".wav", *_ARRAY_SUFFIXES)):
        raise InputError("this kind of file states its own sample type; set sample_type=null")
    if is_sigmf:
        stored = sample_files.sigmf_samples(path, variable, may_be_cut)
    elif sample_type is not None or suffix[1:] in sample_files.RAW_TYPES:
        name = str(sample_type or suffix[1:]).lower()
        name = checks.choice("sample_type", name, sample_files.RAW_TYPES)
        stored = sample_files.raw(path, name, may_be_cut)
    elif suffix == ".wav":
        stored = sample_files.wav(path, may_be_cut, may_be_real)
    elif suffix == ".npy" and path.stat().st_size > _LOADED_BYTES:
        stored = sample_files.npy(path)
    else:
        return _loaded(path, variable, role)
    if variable is not None and not is_sigmf:
        setting = f"{role}_variable" if role else "variable"
        raise InputError(f"holds one signal without a name; unset {setting}")
    if not stored.count:
        raise InputError("the recording is empty")
    stored.warn_of_sign()
    return Recording(stored.count, stored.read, stored.kind, stored.rate_hz)


def read_recording(path: Path, variable: str | None = None, role: str | None = None) -> np.ndarray:
    """All samples, as complex128. The arguments are those of `open_recording`."""
    with doubts.about(path):
        recording = open_recording(path, variable, role)
        if recording.count > MAX_VALUES:
            raise InputError(f"has more than {MAX_VALUES:,} samples; save fewer")
        samples = np.concatenate([np.empty(0, np.complex128), *recording.blocks()])
        if not samples.any():
            raise InputError("the recording is empty or all zeros")
    return samples


def spectrogram(recording: Recording, columns: int = 800, bins: int = 256) -> np.ndarray:
    """Powers `[frequencies, times]`, with 0 Hz in the middle, from a few pieces at each time."""
    columns = max(1, min(columns, recording.count // (_PIECES * bins // 4)))
    window, found = np.hanning(bins), []
    for column in range(columns):
        start = column * recording.count // columns
        samples = recording.read(start, min(start + _PIECES * bins, recording.count))
        samples = np.nan_to_num(np.pad(samples, (0, -len(samples) % bins)).astype(complex))
        found.append((abs(np.fft.fft(samples.reshape(-1, bins) * window)) ** 2).mean(0))
    return np.fft.fftshift(found, 1).T


def _loaded(path: Path, variable: str | None, role: str | None) -> Recording:
    if path.suffix.lower() in _ARRAY_SUFFIXES:
        samples, kind = sample_tables.from_arrays(path, variable, role), "an array"
    elif path.suffix.lower() in _TEXT_SUFFIXES or _looks_like_text(path):
        samples, kind = sample_tables.from_text(path, variable, role), "text"
    else:
        raise InputError(
            "its sample type is unknown, since its name does not end in one. Rename it to end in "
            ".cu8 (rtl_sdr), .cs8 (hackrf_transfer), .cs16 (UHD) or .cf32 (GNU Radio)"
            + ", or set sample_type to one of these"
            * (role is None)
        )
    return Recording.of(samples, kind)


def _looks_like_text(path: Path) -> bool:
    with path.open("rb") as file:
        head = file.read(4096).replace(b"\0", b"")  # UTF-16 has those
    plain = sum(32 <= byte < 127 or byte in b"\t\r\n" for byte in head)
    return plain > 0.9 * len(head) and (b"\n" in head or b"\r" in head or len(head) < 100)
