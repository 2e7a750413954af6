"""afdm-compare and afdm-merge: results, resuming, sharding, sweeps and mistakes."""

import errno
import inspect
import json
import os
import pkgutil
import signal
from pathlib import Path

import pytest
import yaml
from commands import counts, finish, fork, start, table, wait_until

from afdm_torch import InputError, runs
from afdm_torch.evaluation import curves_figure, load_points
from afdm_torch.runs.settings import decibels
from afdm_torch.support import files

QUICK = "snr_db=10", "max_frames=300"
CONF = files.shipped_folder("conf")


@pytest.mark.slow
def test_a_run_leaves_its_reports_and_its_record(command):
    lists = "waveforms=[afdm,otfs]", "detectors=[mmse,ep,mfb]", "trained=[paths21_qpsk]"
    command(
        "compare", *lists, "detectors.ep.iterations=2", "snr_db=10", "max_frames=40", "out=a é (1)"
    )
    rows, folder = table("a é (1)"), Path("a é (1)")
    assert " ".join(list(rows[0])[:14]) == (
        "scenario waveform constellation estimator detector snr_db frames bits bit_errors "
        "frame_errors ber ber_low ber_high seconds"
    )
    assert [row["detector"] for row in rows] == [
        *("mmse", "ep", "mfb", "paths21_qpsk"),
        *("mmse", "ep", "mfb", "paths21_qpsk (trained on afdm)"),
    ]
    assert [row["bound"] for row in rows[:4]] == ["0", "0", "1", "0"]
    assert (folder / "ber.png").read_bytes().startswith(b"\x89PNG")
    assert "torch" in json.loads((folder / "environment.json").read_text())["starts"][0]
    command("compare", "-cp", str(folder.resolve()), "-cn", "config", "out=again")
    assert counts("again") == counts(folder)


@pytest.mark.slow
def test_a_changed_scenario_or_model_does_not_pass_under_its_shipped_name(command, tables_only):
    changed = "scenario.channel.max_delay=0", "trained=[{weights:paths21_qpsk,layers:1}]"
    command("compare", *QUICK, *changed, "out=run")
    row = table("run")[1]
    assert (row["scenario"], row["detector"]) == (
        "paths21 (max_delay=0)",
        "paths21_qpsk (layers=1, trained with max_delay=2)",
    )


def test_an_experiment_is_read_as_people_write_it(command, tables_only):
    Path("mine.yaml").write_text("_target_: afdm_torch.ZFDetector\n")
    Path("a, é.yaml").write_text(
        "scenario: two_path_apart\ndetectors: [ml, mine.yaml]\nebn0_db: 1:2:3.0\nmax_frames: 9\n"
    )
    command("compare", "experiment=a, é.yaml", "out=run")
    found = [(row["scenario"], row["detector"], row["ebn0_db"]) for row in table("run")]
    assert found == [("two_path_apart", d, x) for d in ("ml", "mine") for x in ("1.0", "3.0")]
    assert list(curves_figure(load_points("run")).axes[0].lines[1].get_xdata()) == pytest.approx(
        [1, 3]
    )


@pytest.mark.slow
def test_a_coded_curve_says_so(command, capsys):
    command("compare", "code=ldpc", "ebn0_db=20", "max_frames=8", "out=run")
    assert "LDPC rate 0.5" in capsys.readouterr().out
    assert [table("run")[0][key] for key in ("code", "bits", "bler")] == [
        "LDPC rate 0.5",
        "512",
        "0.0",
    ]
    assert Path("run/bler.png").exists()


@pytest.mark.slow
def test_an_extended_run_equals_one_that_asked_for_all_at_once(command, tables_only):
    everything = "detectors=[zf,mmse]", "snr_db=[22,10]", "max_frames=1500", "min_frame_errors=50"
    command("compare", *everything, "out=whole")
    command("compare", "snr_db=[10,22]", "max_frames=100", "min_frame_errors=50", "out=parts")
    command("compare", *everything, "out=parts", "resume=true")
    assert counts("parts") == counts("whole")
    before = {row["seconds"] for row in table("parts")}
    command("compare", "snr_db=5", "max_frames=100", "out=parts", "resume=true")
    assert before < {row["seconds"] for row in table("parts")}


@pytest.mark.slow
def test_results_are_not_overwritten_unasked(command, tables_only):
    command("compare", *QUICK, "out=run")
    Path("run/notes.txt").write_text("mine")
    before = Path("run/ber.csv").read_bytes()
    with pytest.raises(SystemExit, match="already holds a run"):
        command("compare", *QUICK, "out=run")
    for change in (
        "seed=1",
        "scenario.n=32",
        "detectors.mmse.gain=symbol",
        "waveforms.afdm.c2=0.1",
    ):
        with pytest.raises(SystemExit, match=f"{change.partition('=')[0]} was"):
            command("compare", *QUICK, "out=run", "resume=true", change)
    with pytest.raises(SystemExit, match="max_frames"):
        command("compare", "max_frames=0", "out=run", "overwrite=true")
    assert Path("run/ber.csv").read_bytes() == before
    command("compare", "snr_db=3", "out=run", "overwrite=true")
    assert [row["snr_db"] for row in table("run")] == ["3.0"]
    assert Path("run/notes.txt").read_text() == "mine"


def test_a_full_disk_keeps_the_last_counts(command, tables_only, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    command("compare", *QUICK, "out=run")
    before = load_points("run")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SystemExit, match="No space left.*resume=true"):
        command("compare", "snr_db=12", "out=run", "resume=true")
    assert load_points("run") == before


@pytest.mark.slow
@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_comparison_resumes_to_the_same_counts(command, tables_only, how):
    shared = "snr_db=[15,20]", "min_frame_errors=1e9"
    process = fork("compare", *shared, "max_frames=1e9", "out=run")
    wait_until(lambda: Path("run/counts.json").exists() and load_points("run"), process)
    with pytest.raises(SystemExit, match="another run"):
        command("compare", *shared, "out=run", "resume=true")
    process.send_signal(how)
    output = process.communicate(timeout=120)[0]
    if how == signal.SIGINT:
        assert (process.returncode, "Traceback" in output, len(table("run"))) == (130, False, 2)
    limit = f"max_frames={max(point.counts.frames for point in load_points('run')) + 5_000}"
    command("compare", *shared, limit, "out=run", "resume=true")
    command("compare", *shared, limit, "out=whole")
    assert counts("run") == counts("whole")


@pytest.mark.slow
def test_two_ranks_give_the_counts_of_one_process(command, tables_only):
    shared = "detectors=[mmse,vamp]", "snr_db=[5,11,20]", "max_frames=3000"
    torchrun = "-m", "torch.distributed.run", "--nproc_per_node=2", "--rdzv-backend=c10d"
    loopback = "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"
    finish(start("compare", *shared, "out=two", launcher=(*torchrun, *loopback)))
    command("compare", *shared, "out=one")
    assert counts("two") == counts("one")


@pytest.mark.slow
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_sweeps_merge_into_one_table(command, tables_only, launcher):
    Path("mine.yaml").write_text((CONF / "scenario/paths21.yaml").read_text(), encoding="utf-16")
    sweep = "--multirun", f"hydra/launcher={launcher}", "scenario=mine.yaml", "seed=0,1"
    sweep += ("hydra.launcher.n_jobs=2",) * (launcher == "joblib")
    finish(start("compare", *sweep, *QUICK, "out=sweep"))
    command("merge", "sweep")
    parts = [counts(f"sweep/{job}")["afdm", "mmse", "10.0"] for job in (0, 1)]
    assert parts[0] != parts[1]
    assert list(counts("sweep/merged").values()) == [[a + b for a, b in zip(*parts, strict=True)]]


@pytest.mark.slow
def test_merging_never_pools_other_settings_or_the_same_frames(command, tables_only):
    command(
        "compare", "-m", *QUICK, "waveforms.afdm.c2=0,0.1", "min_frame_errors=10,1000", "out=sweep"
    )
    command("merge", "sweep", "--out", "all")
    found = [(row["waveform"], row["frames"]) for row in table("all")]
    assert found == [("afdm (c2=0)", "300"), ("afdm (c2=0.1)", "300")]
    with pytest.raises(SystemExit, match="holds results but no counts.json"):
        command("compare", *QUICK, "out=all", "resume=true")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ("detectors=[mmes]", "detectors must be one of .*mmse.*'mmes'"),
        ("+detectors=mmes", "detectors must be one of .*mmse.*'mmes'"),
        ("scenario=path21", "scenario must be one of .*paths21"),
        ("max_frames=-5", "max_frames must be a whole number of at least 1"),
        ("max_frame=5", "did you mean max_frames"),
        ("snr_db=[ten]", "snr_db must be a number"),
        ("snr_db=0,5", r"snr_db=\[0,5\]"),
        ("snr_db=20:2:0", "snr_db must be"),
        ("seed=-1", "seed must be"),
        ("device=gpu", "device must be cpu"),
        ("constellation=qam32", "constellation must be one of bpsk"),
        ("scenario=jakes256 constellation=qam64 detectors=[ml]", r"ml: .*2\^1536"),
        ("trained=[paths21_qam16]", "trained: .*for qam16, not qpsk"),
        ("trained=[path21_qpsk]", "did you mean paths21_qpsk"),
        ("detectors.ep.iterations=3", r"detectors=\[mmse\] lacks ep"),
        ("detectors=[ep] detectors.ep.iteration=3", "detectors.ep: .*did you mean iterations"),
        ("scenario.prefix=1", "shorter than the longest delay"),
        ("scenario.n=100000000", "scenario.n must be .* to 65536"),
        ("estimator=bem", "needs frames with a pilot"),
        ("scenario=jakes256_pilot waveforms=[ofdm]", "waveforms.ofdm: .*AFDM and OTFS"),
        ("scenario=nowhere.yaml", "no such file"),
        ("scenario=null", "scenario must be a mapping"),
        ("code=null estimator=null detectors=null", "nothing to compare"),
        ("~seed", "seed must be"),
        ("code.rate=0.5", "add code=ldpc"),
        ("trained=[paths21_qpsk] model.layers=1", "To change a trained model"),
        ("experiment=quickstart", "settings of afdm-train"),
    ],
)
def test_a_mistake_is_named_before_any_work(command, mistake, message):
    with pytest.raises(InputError, match=message):
        runs.compare(*mistake.split(), "out=run")
    assert list(Path().iterdir()) == []


@pytest.mark.parametrize("mistake", ["snr_db=0,5", "detectors=[mmes]", "seed=-1"])
def test_the_command_ends_in_one_line_on_a_mistake_at_any_stage(command, mistake):
    with pytest.raises(SystemExit, match=rf"^error: {mistake.partition('=')[0]}.*$"):
        command("compare", mistake)


@pytest.mark.parametrize("value", ["0:2.5:5", [5, 0, 2.5, 5], {"start": 0, "step": 2.5, "stop": 6}])
def test_forms_of_an_snr_grid(value):
    assert decibels("snr_db", value) == [0, 2.5, 5]


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_yaml_saved_on_windows_reads_like_a_clean_file(command, tables_only, encoding):
    folder = Path("mes données")
    for group, source in (("scenario", "paths21"), ("detectors", "mmse")):
        text = (CONF / group / f"{source}.yaml").read_text().replace("name: paths21", "") + "# é\n"
        (folder / group).mkdir(parents=True)
        (folder / group / "mine.yaml").write_text(text, encoding, newline="\r\n")
    own = "--config-dir", str(folder), "scenario=mine", "detectors=[mine]"
    command("compare", *own, "snr_db=range(8,11,2)", "max_frames=100", "out=own")
    command("compare", "snr_db=8:2:10", "max_frames=100", "out=clean")
    assert counts("own") == counts("clean")
    assert table("own")[0]["scenario"] == "mine"


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ["bem", "paths"])
def test_an_estimator_is_named_and_its_nmse_reported(command, request, estimator):
    if estimator == "paths":  # one drawing of the figures is enough
        request.getfixturevalue("tables_only")
    settings = "scenario=jakes256_pilot", f"estimator={estimator}", "snr_db=14", "max_frames=8"
    command(
        "compare", *settings, "detectors=[vamp,mfb]", "trained=[jakes256_pilot_qpsk]", "out=run"
    )
    rows = table("run")
    assert [row["estimator"] for row in rows] == [estimator, "perfect", "learned"]
    assert float(rows[0]["nmse_db"]) < -10
    assert (rows[1]["nmse_db"], float(rows[0]["overhead"])) == ("", 41 / 256)
    assert estimator == "paths" or Path("run/nmse.png").exists()


@pytest.mark.parametrize(
    "path",
    [
        path
        for group in ("detectors", "estimator", "model")
        for path in sorted((CONF / group).iterdir())
        if path.name not in ("perfect.yaml",) and (path.parent.name, path.stem) != ("model", "ml")
    ],
    ids=lambda path: path.stem,
)
def test_config_defaults_are_those_of_the_classes(path):
    node = yaml.safe_load(path.read_text())
    parameters = inspect.signature(pkgutil.resolve_name(node.pop("_target_"))).parameters
    offered = "constellation", "transmitter", "receiver", "channel"
    if path.stem == "learned_targets":
        offered += "max_delay", "max_doppler"
    if node.get("rounds", 0) is None:  # the code's, so 0 without one
        node["rounds"] = 0
    if "method" in node and path.stem != "best_classical":  # several names for one class
        assert path.stem.startswith(node["method"])
        node["method"] = parameters["method"].default
    assert node == {name: p.default for name, p in parameters.items() if name not in offered}
