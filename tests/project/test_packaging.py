"""The wheel is whole, and imports point one way."""

import ast
import importlib.metadata
import os
import subprocess
import sys
import tomllib
import zipfile

import pytest
from commands import table
from packaging.requirements import Requirement
from reference import ROOT

import afdm_torch as at
from afdm_torch.moved import MOVED

LAYERS = [
    ["support", "moved"],
    ["kernels"],
    ["seeding", "readers"],
    ["constellations", "waveforms"],
    ["channels", "coding", "interference"],
    ["operators", "hardware"],
    ["frames"],
    ["link"],
    ["scenario", "receivers"],
    ["sensing"],
    ["evaluation"],
    ["modem"],
    ["weights", "analysis", "reports"],
    ["training"],
    ["runs"],
    ["cli"],
]
GATHERERS = "__init__.py", "exports.py", "evaluation/__init__.py"  # of public names


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


@pytest.mark.slow
def test_the_wheel_brings_configs_and_weights(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    assert (tmp_path / "site/afdm_torch/py.typed").exists()
    code = "import afdm_torch.cli.compare as c; print(c.__file__); c.main()"
    settings = "scenario=two_path_apart", "detectors=[]", "trained=[two_path_bpsk]", "snr_db=0"
    # Compiling the kernels again for this copy would take a minute.
    plain = f"import afdm_torch.kernels.runtime as r\nwith r.plain_torch(): {code}"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    command = [sys.executable, "-c", plain, *settings, "out=run"]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)
    assert output.startswith(str(tmp_path / "site"))
    assert table(tmp_path / "run")[0]["detector"].startswith("two_path_bpsk")


@pytest.mark.slow
def test_imports_point_one_way():
    level = {name: index for index, names in enumerate(LAYERS) for name in names}
    package = ROOT / "afdm_torch"
    for path in set(package.rglob("*.py")) - {package / name for name in GATHERERS}:
        own = path.relative_to(package).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            module = getattr(node, "module", None) or ""
            if module.startswith("afdm_torch"):
                for used in module.split(".")[1:2] or [alias.name for alias in node.names]:
                    assert used == own or level[used] < level[own], f"{path} imports {used}"
            assert own in ("runs", "cli") or not module.startswith("hydra")


@pytest.mark.slow
def test_every_library_that_the_package_imports_is_a_declared_dependency():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = [*project["dependencies"], *project["optional-dependencies"]["sionna"]]
    declared = {Requirement(need).name.lower() for need in needs} | {"llvmlite"}  # Numba's own
    providers, imported = importlib.metadata.packages_distributions(), set()
    for path in (ROOT / "afdm_torch").rglob("*.py"):
        imported |= {name.split(".")[0] for name in imports_of(path)}
    for name in imported - sys.stdlib_module_names - {"afdm_torch"}:
        assert declared & {own.lower() for own in providers[name]}, name


def test_test_files_do_not_import_each_other():
    for path in (ROOT / "tests").rglob("*.py"):
        assert not [name for name in imports_of(path) if name.startswith("test_")], path


@pytest.mark.parametrize("old", MOVED)
def test_a_released_path_gives_todays_module(old):
    found = importlib.import_module(f"afdm_torch.{old}")
    assert found is sys.modules[f"afdm_torch.{MOVED[old]}"]


def test_a_copy_of_a_released_model_still_imports():
    from afdm_torch.detectors.base import Detector
    from afdm_torch.detectors.neural.features import symbol_features
    from afdm_torch.receivers.pilot import PilotReceiver

    assert issubclass(at.CNNDetector, Detector) and PilotReceiver is at.PilotReceiver
    assert symbol_features is at.detectors.neural.cnn.symbol_features
