"""The package's names load on first use, so that help comes at once."""

import subprocess
import sys

import pytest

import afdm_torch as at


def run(code, *arguments):
    return subprocess.check_output([sys.executable, "-c", code, *arguments], text=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["analyze", "check", "compare", "merge", "receive", "send", "sense", "train"]
)
def test_help_loads_nothing_heavy(name):
    code = f"""
import sys
sys.modules.update(dict.fromkeys(["torch", "numba", "lightning", "matplotlib", "scipy"]))
from afdm_torch.cli.{name} import main
main()
"""
    assert "--help" in run(code, "--help")


@pytest.mark.slow
def test_names_and_submodules_are_there_whichever_is_asked_for_first():
    code = """
import pkgutil, sys
import afdm_torch as at
assert "torch" not in sys.modules
import afdm_torch.detectors.told  # which asks the package for `hardware` while it loads
assert at.estimators.bem.BEMEstimator is pkgutil.resolve_name("afdm_torch.BEMEstimator")
from afdm_torch import *
print(Link is at.link.Link, channels.TDL.__name__, at.evaluation.compare.__name__)
"""
    assert run(code).split() == ["True", "TDL", "compare"]


def test_the_package_lists_its_names_and_refuses_others():
    assert {"AFDM", "hardware"} <= set(at.__all__) <= set(dir(at))
    with pytest.raises(AttributeError, match="afdm_torch.*AFMD"):
        at.AFMD  # noqa: B018
