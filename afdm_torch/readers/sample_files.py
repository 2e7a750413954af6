"""Files whose I/Q samples lie in a row on the disk: raw, SigMF, WAV and .npy.

Each read maps its own stretch and lets it go, so memory does not grow with the file.
"""

import json
import re
import struct
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from afdm_torch.readers import doubts
from afdm_torch.support import checks, files
from afdm_torch.support.checks import InputError

# The type of I and of Q, under the names that rtl_sdr, HackRF, UHD and GNU Radio users give it.
RAW_TYPES = {
    "cu8": "u1",
    **dict.fromkeys(("cs8", "ci8", "sc8"), "i1"),
    **dict.fromkeys(("cs16", "ci16", "sc16"), "<i2"),
    **dict.fromkeys(("cf32", "fc32", "cfile"), "<f4"),
    **dict.fromkeys(("cf64", "fc64"), "<f8"),
}
_SIGMF_TYPES = "c(f32|f64|i32|i16|u32|u16)_(le|be)|c(i8|u8)(_le|_be)?"
_INTEGERS, _FLOATS, _EXTENSIBLE = 1, 3, 0xFFFE  # WAV's numbers for its kinds of values
_UNKNOWN_SIZE = 0x7FFF0000  # recorders state this or more
_AGAIN = "copy or record it again"
_NEEDS_IQ = "a recording needs I and Q"


@dataclass(frozen=True)
class OnDisk:
    """`count` samples, of which the first starts at the byte `start`.

    Attributes:
        part: the type of I and of Q.
        strides: the bytes from one sample to the next, and from I to Q. Default: no gaps.
    """

    path: Path
    part: np.dtype
    start: int
    count: int
    kind: str
    rate_hz: float | None = None
    strides: tuple[int, ...] | None = None

    def read(self, first: int, stop: int) -> np.ndarray:
        size = self.part.itemsize
        along, across = self.strides or (2 * size, size)
        length = (stop - first - 1) * along + across + size
        mapped = np.memmap(self.path, np.uint8, "r", self.start + first * along, length)
        parts = np.ndarray((stop - first, 2), self.part, mapped, strides=(along, across))
        real = np.float64 if size > 4 else np.float32
        values = centred(parts).astype(real, order="C")
        return values.view(np.result_type(real, np.complex64))[:, 0]

    def warn_of_sign(self) -> None:
        """Bytes that are read with the wrong sign jump between the ends of their range."""
        if self.part.itemsize > 1:
            return
        other, name = ("i1", "cs8") if self.part.kind == "u" else ("u1", "cu8")
        ways = self, replace(self, part=np.dtype(other))
        own, rival = (np.mean(abs(way.read(0, min(self.count, 2**16))) ** 2) for way in ways)
        if rival < own / 8:
            doubts.warn(f"its samples are read as {self.kind}, and look like {name}")


def centred(parts: np.ndarray) -> np.ndarray:
    """Unsigned values of I or Q lie around the middle of their range."""
    return parts - np.iinfo(parts.dtype).max / 2 if parts.dtype.kind == "u" else parts


def in_sample_order(array: np.ndarray) -> np.ndarray:
    """A view of it as one complex vector, or as `[samples, 2]` with I and Q."""
    if array.dtype.kind == "c" and array.ndim == 1:
        return array
    if array.dtype.kind != "c" and array.ndim == 2 and 2 in array.shape:
        return array if array.shape[1] == 2 else array.T
    raise _not_samples(array)


def raw(path: Path, sample_type: str, may_be_cut: bool = False) -> OnDisk:
    part, size = np.dtype(RAW_TYPES[sample_type]), path.stat().st_size
    count = _whole_samples(size, 2 * part.itemsize, sample_type, may_be_cut)
    return OnDisk(path, part, 0, count, sample_type)


def wav(path: Path, may_be_cut: bool = False, may_be_real: bool = False) -> OnDisk:
    """I is the left channel, and Q the right. Of 24 bits, the upper 16 are read."""
    with _failing("as WAV. It may be cut short"), path.open("rb") as file:
        (part, width, channels, rate, stated), start = _wav_header(file), file.tell()
    if channels != 2 and not (may_be_real and channels):
        raise InputError(f"has {channels} channel{'s' * (channels > 1)}; {_NEEDS_IQ}, as two")
    size = path.stat().st_size - start
    # A recorder that is stopped, or that writes to a pipe, cannot go back to fill in the size.
    if 0 < stated <= size:
        size = stated
    elif 0 < stated < _UNKNOWN_SIZE:
        _cut_short(f"is cut short: {size:,} bytes of samples, of {stated:,}; {_AGAIN}", may_be_cut)
    first = start + (width - part.itemsize) * (part.str[0] == "<")
    strides = channels * width, width * (channels > 1)
    return OnDisk(path, part, first, size // strides[0], "WAV", float(rate) or None, strides)


def _wav_header(file: BinaryIO) -> tuple[np.dtype, int, int, int, int]:
    """The type to read, a value's bytes, the channels, the rate, and the bytes of all samples.

    It leaves the file at the first sample. SciPy maps neither 24 bits nor a file that was cut.
    """
    riff, _, wave = struct.unpack("4sI4s", file.read(12))
    if riff not in (b"RIFF", b"RIFX", b"RF64") or wave != b"WAVE":
        raise ValueError("it does not start as one")
    order, chunks = ">" if riff == b"RIFX" else "<", {}
    while (chunk := struct.unpack(f"{order}4sI", file.read(8)))[0] != b"data":
        chunks[chunk[0]] = file.read(chunk[1] + chunk[1] % 2)
    kind, channels, rate, _, each = struct.unpack_from(f"{order}HHIIH", form := chunks[b"fmt "])
    kind = struct.unpack_from(f"{order}I", form, 24)[0] if kind == _EXTENSIBLE else kind
    if kind not in (_INTEGERS, _FLOATS):
        raise InputError("its samples are compressed; save them as PCM")
    width = each // channels
    name = f"f{width}" if kind == _FLOATS else {1: "u1", 3: "i2"}.get(width, f"i{width}")
    size = struct.unpack_from("<QQ", chunks[b"ds64"])[1] if riff == b"RF64" else chunk[1]
    return np.dtype(order + name), width, channels, rate, size


def npy(path: Path) -> OnDisk:
    with _failing("as a .npy file. It may be cut short"):
        mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    if mapped.dtype.kind not in "cfiu":
        raise _not_samples(mapped.squeeze())
    if (data := in_sample_order(mapped.squeeze())).ndim == 1:
        return OnDisk(path, data.real.dtype, mapped.offset, len(data), "an array")
    return OnDisk(path, data.dtype, mapped.offset, len(data), "an array", None, data.strides)


def is_sigmf(path: Path) -> bool:
    return any(suffix.lower().startswith(".sigmf") for suffix in path.suffixes[-2:])


def sigmf_of(path: Path) -> Path:
    """Either file of a SigMF pair, or the name that they share, stands for the metadata."""
    if path.suffix == ".sigmf-data":
        if not (meta := path.with_suffix(".sigmf-meta")).exists() and path.exists():
            raise InputError(f"its sample type is unknown without {meta.name}; put that beside it")
        return meta
    meta = path.with_name(f"{path.name}.sigmf-meta") if path.name else path
    return meta if meta.is_file() and not path.exists() else path


def sigmf_samples(path: Path, channel: str | None, may_be_cut: bool = False) -> OnDisk:
    import sigmf
    from sigmf.sigmffile import dtype_info, get_dataset_filename_from_metadata

    if path.suffix.lower() not in (".sigmf", ".sigmf-meta"):
        raise InputError("is compressed or a collection; unpack it, and name a .sigmf-meta file")
    with _failing("as SigMF"):
        if path.suffix.lower() == ".sigmf":
            meta = sigmf.fromarchive(path, skip_checksum=True)
            data, start, size = path, meta.data_offset, meta.data_size_bytes
        else:
            content = json.loads(files.read_text(path))
            meta = sigmf.SigMFFile(metadata=content)
            if (data := get_dataset_filename_from_metadata(path, content)) is None:
                raise InputError(f"its samples are missing; put {path.stem}.sigmf-data beside it")
            start, *later = [own.get("core:header_bytes", 0) for own in meta.get_captures() or [{}]]
            if any(later):
                raise InputError("has headers between its captures; save the samples alone")
            size = data.stat().st_size - start - meta.get_global_field("core:trailing_bytes", 0)
        datatype, rate = map(meta.get_global_field, ("core:datatype", "core:sample_rate"))
        if not re.fullmatch(_SIGMF_TYPES, str(datatype)):
            cause = f"is real, and {_NEEDS_IQ}" if str(datatype)[:1] == "r" else "is unknown"
            raise InputError(f"the sample type {datatype!r} {cause}; use one such as cf32_le")
        part, channels = dtype_info(datatype)["component_dtype"], meta.num_channels
        channels = checks.whole("core:num_channels", channels, 1)
        ends = [
            own["core:sample_start"] + own.get("core:sample_count", 0)
            for own in meta.get_annotations()
        ]
        first = meta.get_global_field("core:offset", 0)
    each = 2 * part.itemsize
    count = _whole_samples(size, each * channels, datatype, may_be_cut)
    if count and count < max(ends, default=0) - first:
        problem = f"is cut short: {count:,} samples, with notes up to {max(ends):,}; {_AGAIN}"
        _cut_short(problem, may_be_cut)
    if channel is None and channels > 1:
        raise InputError(f"has {channels} channels; set variable to one of 0 to {channels - 1}")
    number = int(channel) if channel and channel.isdecimal() else channel or 0
    start += each * checks.whole("variable", number, 0, channels - 1)
    stated = count and data != path and meta.get_global_field("core:sha512")
    if stated and sigmf.hashing.calculate_sha512(filename=data) != str(stated).lower():
        _cut_short(
            f"its samples are cut short or changed, since their checksum differs; {_AGAIN}, "
            "or remove core:sha512 from the metadata",
            may_be_cut,
        )
    rate = None if rate is None else checks.positive("core:sample_rate", rate)
    return OnDisk(data, part, start, count, datatype, rate, (each * channels, part.itemsize))


def _not_samples(array: np.ndarray) -> InputError:
    return InputError(
        "must hold one complex vector, or I and Q as two real columns "
        f"(got {array.dtype} of shape {list(array.shape)})"
    )


def _cut_short(problem: str, is_allowed: bool) -> None:
    if not is_allowed:
        raise InputError(problem)
    doubts.warn(problem.partition(";")[0].partition(". ")[0])


def _whole_samples(size: int, each: int, kind: str, may_be_cut: bool) -> int:
    if size % each:
        _cut_short(
            f"is cut short, or is not {kind}: {size:,} bytes are no whole number of samples of "
            f"{each} bytes. If the type is right, drop the last {size % each} of them",
            may_be_cut,
        )
    return max(size, 0) // each


@contextmanager
def _failing(how: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of what is checked here
            yield
    except InputError:
        raise
    except Exception as error:  # each library has many ways of its own to fail on a damaged file
        cause = str(error).partition("\n")[0][:200] or type(error).__name__
        raise InputError(f"cannot be read {how} ({cause}); {_AGAIN}") from None
