"""Writing samples block by block, in the kinds of file that the reader reads."""

import wave
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from afdm_torch.readers.sample_files import RAW_TYPES
from afdm_torch.support import files
from afdm_torch.support.checks import InputError

KINDS = "sigmf", "cu8", "cs8", "cs16", "cf32", "wav"
_MOST_WAV_BYTES = 2**32 - 64


def names_for(stem: str, kind: str) -> list[str]:
    """The first is the one to open."""
    return [
        f"{stem}.{own}" for own in (["sigmf-meta", "sigmf-data"] if kind == "sigmf" else [kind])
    ]


def write_samples(
    path: Path, blocks: Iterable[tuple[np.ndarray, str | None]], rate_hz: float, description: str
) -> int:
    """The file's name says its kind. Each block may have a label, which SigMF keeps.

    The range ±1 fills an integer type. A real signal becomes a WAV file of one channel.
    """
    kind, count, notes = path.suffix[1:].removesuffix("-meta"), 0, []
    data = path.with_suffix(".sigmf-data") if kind == "sigmf" else path
    part = np.dtype(RAW_TYPES[{"sigmf": "cf32", "wav": "cs16"}.get(kind, kind)])
    with files.replacing(data) as file:
        sound = None
        for samples, label in blocks:
            values = _stored(samples if kind == "wav" else samples.astype(np.complex64), part)
            if label:
                notes.append((count, len(samples), {"core:label": label}))
            count += len(samples)
            if kind != "wav":
                file.write(values.tobytes())
                continue
            if sound is None:
                sound = wave.open(file, "wb")  # noqa: SIM115
                sound.setparams((values.shape[1], 2, round(rate_hz), 0, "NONE", ""))
            if file.tell() + values.nbytes > _MOST_WAV_BYTES:
                raise InputError("a WAV file holds at most 4 GB; send less, or use another type")
            sound.writeframes(values.tobytes())
        if sound is not None:
            sound.close()
    if kind == "sigmf":
        files.write_atomically(path, _metadata(rate_hz, description, notes))
    return count


def _stored(samples: np.ndarray, part: np.dtype) -> np.ndarray:
    parts = np.stack([samples.real, samples.imag] if np.iscomplexobj(samples) else [samples], 1)
    if part.kind == "f":
        return parts.astype(part)
    limits = np.iinfo(part)
    middle, half = (limits.max / 2,) * 2 if part.kind == "u" else (0, limits.max)
    return np.rint(parts.clip(-1, 1) * half + middle).astype(part)


def _metadata(rate_hz: float, description: str, notes: list[tuple]) -> str:
    """Without a checksum, so that it can be copied beside samples that a program has changed."""
    import sigmf

    fields = {"datatype": "cf32_le", "sample_rate": rate_hz, "description": description}
    fields |= {"recorder": "afdm-torch"}
    meta = sigmf.SigMFFile(global_info={f"core:{key}": value for key, value in fields.items()})
    meta.add_capture(0)
    annotations = [
        {"core:sample_start": start, "core:sample_count": count} | own
        for start, count, own in notes
    ]
    content = meta.ordered_metadata() | {"annotations": annotations}
    return sigmf.SigMFFile(metadata=content).dumps()
