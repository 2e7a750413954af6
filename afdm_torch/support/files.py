"""Reading text as people save it, and writing files so that a crash loses nothing."""

import codecs
import io
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from afdm_torch.support.errors import InputError

if TYPE_CHECKING:
    from omegaconf import DictConfig

MAX_TEXT_BYTES = 16 * 2**20
_FAILING = "strict", "surrogateescape", "surrogatepass"  # on a letter that an encoding lacks
_REFERENCE = re.compile(r"(?<!\\)\$\{\s*(?=(\w+)\s*(?:[.\[][^:{}]*)?\})")


def shipped_folder(name: str) -> Path:
    """`conf` or `checkpoints`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def existing_file(path: str | Path, max_bytes: int) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    if path.stat().st_size > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes // 2**20} MB for its kind")
    return path


def read_text(path: str | Path, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a mark, else Windows-1252."""
    raw = existing_file(path, max_bytes).read_bytes()
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw:
        encodings = ["utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: not a text file; save it as UTF-8")


def read_yaml(path: str | Path) -> "DictConfig":
    import yaml
    from omegaconf import DictConfig, OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    try:
        content = OmegaConf.create(_in_base_ten(_quote_ranges(read_text(path))))
    except (yaml.YAMLError, OmegaConfBaseException) as error:
        raise InputError(f"{path}: not valid YAML: {error}") from None
    except AssertionError:  # OmegaConf's answer to a file that holds a single value
        content = None
    if not isinstance(content, DictConfig):
        raise InputError(f"{path}: must hold lines of the form `key: value`")
    return content


def read_settings(path: str | Path) -> Any:
    """A YAML file as plain containers, with its interpolations left as they are written."""
    from omegaconf import OmegaConf

    return OmegaConf.to_container(read_yaml(path))


def _quote_ranges(text: str) -> str:
    """YAML would read a range of decibels such as 10:2:20 as one number in base 60."""
    bare_range = re.compile(r"(?<=[\s\[,])([-+]?[\d.]+(?::[-+]?[\d.]+)+)(?=[\s,\]]|$)")
    setting = r"(?m)^[ \t]*\w+_db:.*(?:\n[ \t]*- .*)*"
    return re.sub(setting, lambda found: bare_range.sub(r"'\1'", found[0]), text)


def _in_base_ten(text: str) -> str:
    """YAML would read 064 as the octal number 52."""
    import yaml

    if re.search(r"(?<![\w.])0\d", text):
        with suppress(yaml.YAMLError):  # which reading the text reports
            scalars = [token for token in yaml.scan(text) if isinstance(token, yaml.ScalarToken)]
            for token in reversed(scalars):
                if token.plain and re.fullmatch(r"[-+]?0[0-7]+", token.value):
                    before, after = text[: token.start_mark.index], text[token.end_mark.index :]
                    text = f"{before}{int(token.value)}{after}"
    return text


def anchored(content: Any) -> Any:
    """A scenario file's content with `${n}` written as `${scenario.n}`, its place in a run."""

    def anchor(found: re.Match) -> str:
        # A run has a constellation of its own.
        return "${scenario." if found[1] in content and found[1] != "constellation" else found[0]

    def walk(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: walk(entry) for key, entry in value.items()}
        if isinstance(value, list):
            return list(map(walk, value))
        return _REFERENCE.sub(anchor, value) if isinstance(value, str) else value

    return walk(content)


def escape_missing_letters() -> None:
    """A console or a log whose encoding lacks a letter of some name must not end a run."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in _FAILING:
        sys.stdout.reconfigure(errors="backslashreplace")


def write_atomically(path: Path, content: bytes | str) -> None:
    with replacing(path) as file:
        file.write(content.encode() if isinstance(content, str) else content)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Replace `path` whole or not at all, even on a kill or a full disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def check_format(path: Path, name: object, version: object, expected: str, newest: int) -> None:
    """Refuse a stored file of another kind, or one written by a later release."""
    if name != expected or not str(version).isdecimal():
        raise InputError(f"{path}: not a file of {expected}")
    if int(str(version)) > newest:
        raise InputError(
            f"{path}: has format version {version}, and this afdm-torch reads up to {newest}; "
            "upgrade afdm-torch"
        )
