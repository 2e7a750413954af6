"""How Hydra reads config files here: in any common encoding, and from any path.

This is the only file that uses parts of Hydra outside its documented interface.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, cast

import hydra
from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, ListConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from afdm_torch.support import files
from afdm_torch.support.errors import InputError

LIST_GROUPS = ("detectors", "estimators", "waveforms", "callbacks", "loggers")
# After a list's name, the same files as a group of their own. Under one name, Hydra would let a
# choice of the list replace what was added to it.
ADDED = "/_added"
_FILE_MARK = "file-"


def option_for_file(path: Path) -> str:
    """An option name that spells out a path, and so also works in a job on another machine."""
    path = files.existing_file(path, files.MAX_TEXT_BYTES)
    return _FILE_MARK + bytes(path.resolve()).hex()


def option_name(option: str) -> str:
    path = _file_of(option)
    return option if path is None else path.stem


def written(state: Any, group: str, option: object) -> dict:
    """The content of a group's file, over those that it builds on. Empty if there is none.

    `state` is Hydra's own part of the config. The group of the primary config is "".
    """
    folders = [Path(own.path) for own in state.runtime.config_sources if own.schema == "file"]
    name = f"{str(option).removesuffix('.yaml')}.yaml"
    paths = _file_of(name), *(folder / group / name for folder in folders[:: -1 if group else 1])
    own: dict = next((files.read_settings(path) for path in paths if path and path.is_file()), {})
    bases = [base for base in own.get("defaults", []) if isinstance(base, str) and base != option]
    merged = OmegaConf.merge(*(written(state, group, base) for base in bases), own)
    return cast(dict, OmegaConf.to_container(merged))


def explain(error: Exception) -> str:
    """An error in a few words, with the files' own paths in place of their option names."""
    if isinstance(error, MissingConfigException):
        group, _, name = str(error.missing_cfg_file).replace(ADDED, "").rpartition("/")
        shipped = (files.shipped_folder("conf") / group).glob("*.yaml") if group else []
        if options := error.options or sorted(path.stem for path in shipped):
            return f"{group} must be one of {', '.join(options)} (got {name!r})"
        return str(error).partition("Config search path")[0].strip()
    cause = f": {error.__cause__}" if isinstance(error, HydraException) and error.__cause__ else ""
    message = f"{error}{cause}"
    if "Cannot merge DictConfig with ListConfig" in message:
        message += ". A stored config.yaml has no config groups: set keys, as in seed=1"
    return re.sub(rf"{_FILE_MARK}[0-9a-f]+", lambda m: str(_file_of(m[0]) or m[0]), message)


@contextmanager
def installed(own_folder: Path | None = None) -> Iterator[None]:
    """`own_folder` is the user's --config-dir, whose options come before shipped ones."""
    Plugins.instance()
    # Hydra makes a sweep's folder itself, and would take ~ for a name.
    OmegaConf.register_new_resolver(
        "afdm_folder", lambda path: str(Path(str(path)).expanduser()), replace=True
    )
    types = SourcesRegistry.instance().types
    before, types["file"], FileConfigSource.own_folder = types["file"], FileConfigSource, own_folder
    try:
        yield
    finally:
        types["file"] = before


@contextmanager
def own_hydra() -> Iterator[None]:
    """Hydra on the shipped configs, leaving that of a calling Hydra application as it was."""
    outer = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        conf = str(files.shipped_folder("conf"))
        with installed(), hydra.initialize_config_dir(conf, version_base="1.3"):
            yield
    except (HydraException, OmegaConfBaseException) as error:
        raise InputError(explain(error)) from None
    finally:
        GlobalHydra.instance().hydra = outer


def parse_override(word: str) -> Override | None:
    """None if Hydra's grammar does not take it."""
    try:
        return OverridesParser.create().parse_override(word)
    except HydraException:
        return None


# Hydra keeps a registered source only if a later one has the same class name.
class FileConfigSource(file_config_source.FileConfigSource):
    own_folder: Path | None = None

    def is_config(self, config_path: str) -> bool:
        config_path = config_path.replace(ADDED, "")
        return _file_of(config_path) is not None or super().is_config(config_path)

    def is_group(self, config_path: str) -> bool:
        return super().is_group(config_path.replace(ADDED, ""))

    def list(self, config_path: str, results_filter: Any) -> Any:
        return super().list(config_path.replace(ADDED, ""), results_filter)

    def load_config(self, config_path: str) -> ConfigResult:
        config_path = config_path.replace(ADDED, "")
        name = self._normalize_file_name(config_path)
        path = _file_of(config_path) or Path(self.path, name)
        # An option that a later release ships must not take the place of the user's.
        if self.own_folder and "/" in name and (self.own_folder / name).is_file():
            path = self.own_folder / name
        config, header = files.read_yaml(path), self._get_header_dict(files.read_text(path))
        if not isinstance(config.get("defaults", ListConfig([])), ListConfig):
            raise InputError(f"{path}: defaults must be a list, with a dash before each entry")
        # Without its header, Hydra would put the file's settings where nothing reads them.
        group = config_path.partition("/")[0]
        if group == "experiment":
            header["package"] = header["package"] or "_global_"
            _choose_groups(config, path)
            _take_hydras_folder(config, path)
        elif group == "scenario":
            config = OmegaConf.create(files.anchored(OmegaConf.to_container(config)))
        elif "format_version" in config and "defaults" not in config and "/" not in name:
            # A stored config.yaml: with Hydra's own defaults, results would land elsewhere.
            shipped = files.read_yaml(files.shipped_folder("conf") / "command.yaml")
            config.defaults = shipped.defaults
            config.hydra = OmegaConf.merge(shipped.hydra, config.get("hydra", {}))
        elif group in LIST_GROUPS and "_target_" in config:
            header["package"] = header["package"] or f"{group}.{path.stem.replace('.', '_')}"
        return ConfigResult(self.provider, f"{self.scheme()}://{self.path}", config, header)


def _choose_groups(experiment: DictConfig, path: Path) -> None:
    """Read `detectors: [mmse, ep]` in an experiment as it is read on the command line."""

    def option(name: str) -> str:
        return option_for_file(path.parent / name) if name.endswith((".yaml", ".yml")) else name

    plain: Any = OmegaConf.to_container(experiment)
    defaults = plain.get("defaults", [])
    for key, value in plain.items():
        if (files.shipped_folder("conf") / str(key)).is_dir() and isinstance(value, str | list):
            chosen = option(value) if isinstance(value, str) else [option(str(v)) for v in value]
            defaults.append({f"override /{key}": chosen})
            del experiment[key]
    if defaults:
        experiment["defaults"] = defaults


def _take_hydras_folder(experiment: DictConfig, path: Path) -> None:
    """Results go to `out`, so `hydra.run.dir` stands for that."""
    plain: Any = OmegaConf.to_container(experiment)
    if (folder := plain.get("hydra", {}).get("run", {}).get("dir", ".")) not in (".", "${out}"):
        if plain.get("out", folder) != folder:
            raise InputError(f"{path}: out and hydra.run.dir name different folders; keep out")
        experiment.out = folder
        del experiment.hydra.run["dir"]


def _file_of(config_path: str) -> Path | None:
    name = config_path.rpartition("/")[2].removesuffix(".yaml")
    try:
        spelled = bytes.fromhex(name.removeprefix(_FILE_MARK)).decode()
    except ValueError:
        return None
    return Path(spelled) if name.startswith(_FILE_MARK) else None
