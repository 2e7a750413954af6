"""The manual's examples run, and its links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
import shlex
import sys
from pathlib import Path

import pytest
import yaml
from commands import counts, table
from manual import blocks
from reference import ROOT

import afdm_torch as at
from afdm_torch.cli.explaining import explained
from afdm_torch.runs.sensing import Sensing
from afdm_torch.runs.study import Study

PAGES = pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda page: page.stem
)


@pytest.mark.slow
@PAGES
def test_examples_run_and_links_resolve(page, command):
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(block, namespace)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / target).exists()


def follow(name, command, *sizes):
    """Save the page's files and run its commands, at a small size."""
    page = ROOT / "docs" / f"{name}.md"
    for block in blocks(page, "python") + blocks(page, "yaml"):
        if re.match(r"# \w+\.\w+\n", block):
            Path(block.splitlines()[0].removeprefix("# ")).write_text(block)
    for line in "".join(blocks(page, "sh")).replace("\\\n", "").splitlines():
        program, *arguments = shlex.split(line)
        short = "trainer.max_steps=8", "training.validation_frames=16", "snr_db=10", "max_frames=64"
        settings = dict(setting.split("=") for setting in (*short, *sizes))
        own = (
            f"{k}={v}" for k, v in settings.items() if program == "afdm-train" or "train" not in k
        )
        command(program.removeprefix("afdm-"), *arguments, *own)


@pytest.mark.slow
def test_the_manuals_own_detector_trains_and_is_compared(command, tables_only):
    follow("own-detector", command)
    assert [row["detector"] for row in table("results")] == ["mmse", "vamp", "refiner"]
    assert [row["detector"] for row in table("both")] == ["mmse", "refiner", "small"]


@pytest.mark.slow
def test_the_manuals_own_link_is_compared_and_learned(command, tables_only):
    follow("own-link", command)
    assert all(0.1 < float(row["ber"]) < 0.3 for row in table("coarse"))
    assert [table(run)[0]["constellation"] for run in ("fine", "diamond")] == ["psk8", "custom4"]
    assert counts("again").items() <= counts("joint").items()


@pytest.mark.slow
def test_the_manuals_own_step_undoes_its_stage(command, tables_only):
    sizes = "snr_db=22", "max_frames=4", "operation_frames=0"
    follow("own-step", command, *sizes, "trainer.max_steps=60", "training.batch_size=16")
    for run in ("told", "everything"):
        unaware, aware = (float(row["ber"]) for row in table(run))
        assert aware < unaware / 3
    stored = at.load_detector("learned", model=sys.modules["leak"].LeakReceiver)
    assert 0.2 < next(stored.parameters()) < 0.6
    assert [row["detector"] for row in table("searched")] == ["mmse", "searching"]


@pytest.mark.slow
def test_the_manuals_own_recipe_trains(command, tables_only):
    follow("training", command)
    assert "validation/loss" in Path("focal/metrics.csv").read_text()
    assert table("roads")[0]["scenario"] == "roads"


@pytest.mark.slow
def test_the_manuals_own_estimator_trains_and_senses(command, monkeypatch):
    monkeypatch.setattr("afdm_torch.reports.folder.RADAR_FIGURES", {})
    monkeypatch.setattr(Sensing, "lead", Study.lead)
    with pytest.warns(match="trained on another link"):
        follow("sensing", command, "training.batch_size=8", "max_frames=8")
    assert at.load_detector("mine", model=sys.modules["shrunk"].Shrunk).factor < 1
    assert ",wall," in Path("street/sensing.csv").read_text()


@pytest.mark.slow
def test_docstring_examples_run():
    names = [module.name for module in pkgutil.walk_packages(at.__path__, "afdm_torch.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert sum(result.failed for result in results) == 0


def test_the_api_page_lists_every_exported_name():
    text = (ROOT / "docs" / "python-api.md").read_text("utf-8")
    assert [name for name in at.__all__ if not re.search(rf"\b{name}\b", text)] == []


@pytest.mark.slow
@pytest.mark.parametrize("program", ["compare", "train", "analyze", "send", "receive", "sense"])
def test_help_explains_every_setting_of_every_choice(program, command, capsys):
    with pytest.raises(SystemExit):
        command(program, "--help")
    texts = [capsys.readouterr().out.partition("== Config ==")[2]]
    for file in sorted({*ROOT.glob("conf/*/*.yaml")} - {*ROOT.glob("conf/experiment/*")}):
        node = {file.parent.name: yaml.safe_load(file.read_text()) or {"_target_": None}}
        texts.append(explained(yaml.safe_dump(node, sort_keys=False), program))
    settings = re.findall(r"^ *'?[a-z]\w*'?: (?!{}).*", "\n".join(texts), re.MULTILINE)
    assert len(settings) > 300
    assert [line for line in settings if "  # " not in line] == []
