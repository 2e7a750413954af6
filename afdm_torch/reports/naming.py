"""Curves under the names that a paper gives them. The CSV files keep the commands' own words."""

import re
from collections.abc import Mapping, Sequence

from afdm_torch.evaluation.points import Curve, Name, Point, labels_of

_TOLD = " (told the hardware)"
_NAMES = {
    "waveform": {
        name: name.upper().replace("_", "-")
        for name in ("afdm", "ofdm", "ocdm", "otfs", "daft_ofdm")
    },
    "detector": {
        **{name: name.upper() for name in ("zf", "mmse", "mp", "vamp", "ep", "ml")},
        "mrc_dfe": "MRC-DFE",
        "vamp_textbook": "Textbook VAMP",
        "ep_textbook": "Textbook EP",
        "sphere": "Sphere decoder",
        "mfb": "Matched-filter bound",
        "bussgang": f"Bussgang{_TOLD}",
        "cancellation": f"Cancellation{_TOLD}",
        "gec": f"GEC{_TOLD}",
        "blind_gec": "GEC that estimates the hardware",
        "white_noise": "Interference as white noise",
        "whitening": "Tuned whitening",
        "excision": "Tuned excision",
        "blanking": "Tuned blanking",
        "spatial_rejection": "Tuned spatial rejection",
        "best_classical": "Best tuned classical",
        "cfar": "Matched filter with CFAR",
        "ml_unaware": "ML, not told the transmitter",
        "ml_told": "ML, told about the targets",
        "posterior_mean": "Posterior mean, told the prior",
    },
    "estimator": {
        "perfect": "told the true channel",
        "noisy": "told the channel with errors",
        "paths": "path-based channel estimate",
        "bem": "BEM channel estimate",
        "lmmse": "LMMSE channel estimate",
        "joint_lmmse": "told the channel's statistics",
        "joint_sbl": "told the channel's limits",
    },
}


def names_of(curves: Mapping[Curve, Sequence[Point]]) -> tuple[str, dict[Curve, str]]:
    """A title, and a name for each curve. What the user has named stays as it is."""
    title, labels = labels_of(curves)
    names = {curve: _spelled_out(label, curve) for curve, label in labels.items()}
    taken = list(names.values())
    names = {c: name if taken.count(name) == 1 else labels[c] for c, name in names.items()}
    title = next((_spelled_out(title, curve) for curve in curves), "")
    return title.replace(", told the ", ", receivers told the "), names


def paper_words(curve: Curve) -> dict[str, str]:
    """The curve's words by how they are shown, with or without what a receiver is told."""
    shown = {
        paper_word(field, word): word for field, word in curve._asdict().items() if field in _NAMES
    }
    return shown | {name.replace(_TOLD, ""): word for name, word in shown.items()}


def _spelled_out(label: str, curve: Curve) -> str:
    """What a receiver knows of the channel goes last."""
    text, knowledge = f", {label}, ", f", CSI: {curve.estimator}, "
    for field in ("waveform", "constellation", "detector"):
        word = getattr(curve, field)
        text = text.replace(f", {word}, ", f", {paper_word(field, word)}, ", 1)
    if knowledge in text:
        text = text.replace(knowledge, ", ") + paper_word("estimator", curve.estimator)
    return text.removeprefix(", ").removesuffix(", ")


def paper_word(field: str, word: str) -> str:
    name = Name.of(word)
    if field == "constellation":
        found = re.fullmatch(r"([bq]psk|qam|a?psk)(\d*)", name.stem)
        stem = f"{found[2]}-{found[1].upper()}".lstrip("-") if found else name.stem
    else:
        stem = _NAMES[field].get(
            name.stem, name.stem + " channel estimate" * (field == "estimator")
        )
    return re.sub(r"nmse_db=(-?[\d.]+)", r"NMSE \1 dB", str(name._replace(stem=stem)))
