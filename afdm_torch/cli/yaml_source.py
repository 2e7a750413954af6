"""How Hydra reads config files here: in any common encoding, and from any path."""

from pathlib import Path

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult

from afdm_torch import files

_FILE_MARK = "file-"


def option_for_file(path: Path) -> str:
    """An option name that spells out a path, and so also works in a job on another machine."""
    path = files.existing_file(path, files.MAX_TEXT_BYTES)
    return _FILE_MARK + bytes(path.resolve()).hex()


def option_name(option: str) -> str:
    path = _file_of(option)
    return option if path is None else path.stem


def install() -> None:
    Plugins.instance()
    SourcesRegistry.instance().types["file"] = FileConfigSource


# Hydra keeps a registered source only if a later one has the same class name.
class FileConfigSource(file_config_source.FileConfigSource):
    def is_config(self, config_path: str) -> bool:
        return _file_of(config_path) is not None or super().is_config(config_path)

    def load_config(self, config_path: str) -> ConfigResult:
        path = _file_of(config_path) or Path(self.path, self._normalize_file_name(config_path))
        return ConfigResult(
            config=files.read_yaml(path),
            path=f"{self.scheme()}://{self.path}",
            provider=self.provider,
            header=self._get_header_dict(files.read_text(path)),
        )


def _file_of(config_path: str) -> Path | None:
    name = config_path.rpartition("/")[2].removesuffix(".yaml")
    try:
        spelled = bytes.fromhex(name.removeprefix(_FILE_MARK)).decode()
    except ValueError:
        return None
    return Path(spelled) if name.startswith(_FILE_MARK) else None
