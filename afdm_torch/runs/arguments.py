"""Command-line overrides as people type them, rewritten into Hydra's grammar."""

import itertools
import re
from pathlib import Path

from afdm_torch.runs.yaml_source import ADDED, LIST_GROUPS, option_for_file, parse_override
from afdm_torch.support import files
from afdm_torch.support.errors import InputError

_OVERRIDE = re.compile(r"(\+{0,2})([A-Za-z_][\w.]*)=(.*)", re.DOTALL)
_SWEEP_SWITCH = r"-m|--mu[a-z]*|\+{0,2}hydra\.mode=MULTIRUN"  # argparse takes abbreviations
_ALWAYS_TEXT = ("out", "start_from", "link_from", "trained", "input", "recording", "sent")


def for_hydra(arguments: list[str]) -> list[str]:
    sweeping = any(re.fullmatch(_SWEEP_SWITCH, word) for word in arguments)
    return [_rewrite(argument, sweeping) for argument in _with_one_folder(arguments, sweeping)]


def swept_keys(words: list[str]) -> frozenset[str]:
    """Of words in Hydra's grammar."""
    overrides = (parse_override(word) for word in words if not word.startswith("-"))
    return frozenset(own.key_or_group for own in overrides if own and own.is_sweep_override())


def config_folder(arguments: list[str]) -> Path | None:
    words = [part for word in arguments for part in word.split("=", word.startswith("-"))]
    named = [after for word, after in itertools.pairwise(words) if word in ("--config-dir", "-cd")]
    return Path(named[-1]).expanduser().resolve() if named else None


def _with_one_folder(arguments: list[str], sweeping: bool) -> list[str]:
    """Hydra's own name for the folder of the results stands for `out`."""
    theirs = "hydra.sweep.dir" if sweeping else "hydra.run.dir"
    matches = list(map(_OVERRIDE.fullmatch, arguments))
    given = {match[2]: match[3] for match in matches if match}
    folder = given.get(theirs, "${out}")
    if folder == "${out}" or folder == "." and not sweeping:  # Hydra makes no folder
        return arguments
    if given.get("out", folder) != folder:
        raise InputError(f"out and {theirs} name different folders; give only out")
    # In a sweep it stays Hydra's, since it may refer to Hydra's other settings.
    word = f"{theirs}={_quoted(_expanded(folder))}" if sweeping else f"out={folder}"
    return [
        word if m and m[2] == theirs else old for m, old in zip(matches, arguments, strict=True)
    ]


def _expanded(folder: str) -> str:
    return str(Path(folder.strip("'\"")).expanduser())


def _rewrite(argument: str, sweeping: bool) -> str:
    match = _OVERRIDE.fullmatch(argument)
    if match is None or match[2].startswith("hydra."):
        return argument
    plus, key, value = match.groups()
    if (files.shipped_folder("conf") / key).is_dir():
        if value == "null":
            return f"{key}=[]" if key in LIST_GROUPS else f"~{key}"
        # To a list, + adds. Every other group is in the defaults already, so + can only choose.
        group = f"+{key}{ADDED}" if plus == "+" and key in LIST_GROUPS else key
        return f"{group}={_options(value)}"
    escaped = _keeping_backslashes(value)
    parsed = parse_override(f"{key}={escaped}")
    is_text = key in _ALWAYS_TEXT and not sweeping and "{" not in value
    if parsed is None or is_text and value[:1] not in ("'", '"') and value not in ("null", "[]"):
        escaped = _quoted(value)
    elif parsed.is_range_sweep() and not sweeping:
        escaped = f"[{','.join(parsed.sweep_string_iterator())}]"
    elif parsed.is_sweep_override() and not sweeping:
        raise InputError(f"{key}: write a list as {key}=[{value}], or sweep with --multirun")
    # Forcing the key lets our own checks answer a typo with the valid choices.
    return f"++{key}={escaped}"


def _keeping_backslashes(value: str) -> str:
    """Outside quotes, Hydra would halve the two with which a Windows share's path starts."""
    quoted_or_several = r"""'[^']*'|"[^"]*"|(\\{2,})"""
    return re.sub(quoted_or_several, lambda found: found[0] * (2 if found[1] else 1), value)


def _options(value: str) -> str:
    """Let a config group's option be the path of a YAML file."""

    def replace(match: re.Match) -> str:
        word = match[0].strip().strip("'\"")
        is_file = word.lower().endswith((".yaml", ".yml"))
        return option_for_file(Path(word)) if is_file else word

    if value.lower().endswith((".yaml", ".yml")) and Path(value).is_file():
        return option_for_file(Path(value))
    return re.sub(r"[^\[\],]+", replace, value)


def _quoted(value: str) -> str:
    """Quote text with accents, brackets or other marks that Hydra's grammar does not take."""
    if value.startswith("[") and value.endswith("]"):
        items = (item.strip().strip("'\"") for item in value[1:-1].split(","))
        return f"[{','.join(map(_quoted, items))}]"
    escaped = re.sub(r"(\\*)('|$)", lambda m: 2 * m[1] + ("\\'" if m[2] else ""), value)
    return f"'{escaped}'"
