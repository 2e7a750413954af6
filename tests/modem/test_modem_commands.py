"""afdm-send and afdm-receive, and training on what was received."""

import csv
import wave
from pathlib import Path

import numpy as np
import pytest
import radio
import sigmf
import torch
from commands import table
from matplotlib.figure import Figure
from scipy import signal
from scipy.io import wavfile
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import afdm_torch as at
from afdm_torch import runs
from afdm_torch.evaluation import load_points
from afdm_torch.modem import inspection
from afdm_torch.modem.transceiver import Transceiver
from afdm_torch.readers.recordings import Recording
from afdm_torch.runs import recorded
from afdm_torch.runs.config import compose
from afdm_torch.seeding import Split

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("phy", "command")]
CONTENT = np.random.default_rng(0).bytes(570)
PATHS = [(0.8, 0, 300), (0.6j, 12, -400)]


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr("afdm_torch.runs.receiving.reception_figure", lambda *_: Figure((1, 1)))


def send(*words, content=CONTENT):
    Path("file").write_bytes(content)
    return runs.send("input=file", "out=tx", "packet_bytes=100", "overwrite=true", *words)


def sent_samples(*words):
    return np.fromfile(send(*words).with_suffix(".sigmf-data"), np.complex64)


def heard(*words, snr_db=20):
    own = radio.through_air(sent_samples(*words), PATHS, 333.3, 0, 17e3, 100)
    return radio.noisy(own, snr_db, np.random.default_rng(0)).astype(np.complex64)


def receive(samples, *words, name="heard.cf32"):
    samples.tofile(name)
    return runs.receive(f"recording={name}", "out=rx", "overwrite=true", *words)


def rows():
    with Path("rx/packets.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_file_goes_through_both_commands_and_is_reported(command, capsys):
    Path("file").write_bytes(CONTENT)
    command("send", "scenario=sdr", "input=file", "out=tx", "packet_bytes=100")
    stored = sigmf.fromfile("tx/burst.sigmf-meta")
    stored.validate()
    assert stored.get_global_field("core:sample_rate") == 1.024e6
    radio.through_air(stored.read_samples(), PATHS, 1000, 0, 17e3).astype("c8").tofile("1e3.cf32")
    command(
        "receive",
        "scenario=sdr",
        "recording=1e3.cf32",
        "out=rx",
        "sent=tx",
        "detectors=[vamp,zf]",
        "code.rounds=0",
    )
    assert Path("rx/payload.bin").read_bytes() == CONTENT and "is whole" in capsys.readouterr().out
    starts = [own["core:sample_start"] + 1000 for own in stored.get_annotations()]
    assert np.allclose([int(row["start"]) for row in rows()], starts, atol=12)
    assert [(row["detector"], row["frames"], row["bits"]) for row in table("rx")] == [
        (name, "6", "4560") for name in ("vamp", "zf")
    ]
    assert load_points("rx")[0].counts.bit_errors == 0 and Path("rx/reception.png").exists()
    events = EventAccumulator("rx/tensorboard").Reload()
    assert events.Tags()["images"] and len(events.Scalars("Packets/SNR (dB)")) == 6
    with pytest.raises(SystemExit, match="already holds"):
        command("receive", "recording=tx", "out=rx")


def test_the_pictures_show_the_paths_and_the_symbols():
    scenario = at.load_scenario("sdr")
    modem = Transceiver(scenario, scenario.link())
    samples = radio.through_air(modem.send(bytes(500)), PATHS, 100, 99, 5e3)
    (packet,) = modem.packets_in(source := modem.baseband(Recording.of(samples)))
    seconds, hertz, powers = inspection.delay_doppler(modem, source, packet)
    early, late = (seconds[powers[:, side].max(1).argmax()] for side in (hertz > 0, hertz < -100))
    shifts = []
    for delay in (early, late):
        shifts.append(hertz[powers[seconds == delay][0].argmax()] + packet.carrier_offset_hz - 5e3)
    assert late - early == pytest.approx(12 / 1.024e6, abs=1e-6)
    assert shifts == pytest.approx([300, -400], abs=20)
    symbols = inspection.equalised(modem, source, packet)
    assert np.sqrt(np.mean((abs(symbols.real) - 0.5**0.5) ** 2)) < 0.05


@pytest.mark.parametrize(
    ("kind", "part", "middle", "half"),
    [("cu8", "u1", 127.5, 127.5), ("cs8", "i1", 0, 127), ("cs16", "<i2", 0, 32767)],
)
def test_raw_files_are_as_the_radios_tools_have_them(kind, part, middle, half, no_picture):
    expected = sent_samples().view(np.float32)
    values = np.fromfile(send(f"sample_type={kind}"), part)
    assert abs(values - middle - half * expected).max() < 0.51
    assert not Path("tx/burst.sigmf-meta").exists()
    with pytest.warns(UserWarning, match="is cut short"):  # as by Ctrl-C, in half a sample
        receive(values[:-1], f"sample_type={kind}", name="capture.bin")
    assert Path("rx/payload.bin").read_bytes() == CONTENT


def test_other_rates_and_a_signal_far_from_the_middle(no_picture):
    samples = signal.resample_poly(sent_samples("sample_rate=2e6"), 6, 5)
    samples = samples * np.exp(2j * np.pi * 600 / 2400 * np.arange(len(samples)))
    found = receive(samples.astype("c8"), "sample_rate=2.4e6", "offset_hz=590e3")
    assert found[0].start == pytest.approx(4 * 272 * 2400 / 256, abs=3)
    assert found[0].carrier_offset_hz == pytest.approx(10e3, abs=20)


@pytest.mark.parametrize("form", ["as sent", "stereo, 24 bits, 44.1 kHz", "floats, cut"])
def test_audio_as_recorders_save_it(form, no_picture):
    rate, sound = wavfile.read(path := send("scenario=audio", content=b"hello"))
    assert (rate, sound.dtype, sound.ndim) == (48_000, np.int16, 1)
    if form.startswith("stereo"):
        right = (signal.resample_poly(sound, 147, 160) * 100).astype("<i4")
        both = np.stack([0 * right, right], 1).view(np.uint8).reshape(-1, 4)[:, :3]
        with wave.open(str(path), "wb") as file:
            file.setparams((2, 3, 44_100, 0, "NONE", ""))
            file.writeframes(both.tobytes())
    if form.startswith("floats"):
        wavfile.write(path, rate, (sound / 2**15).astype(np.float32))
        path.write_bytes(path.read_bytes()[:-1001])
    with pytest.warns(match="cut short") if "cut" in form else np.errstate():
        assert runs.receive("scenario=audio", "recording=tx", "out=rx")[0].payload == b"hello"


def test_losses_have_their_places_and_the_exit_status_says_so(command, no_picture):
    samples, each = heard(), len(at.Modem(at.load_scenario("sdr")).send(bytes(100)))
    start = 4352 + 333
    samples[start + each : start + 2 * each] = 0
    samples[start + 3 * each + 5000 :][:1500] = 0
    samples[: start + 5 * each + 4000].tofile("heard.cf32")
    with pytest.raises(SystemExit, match=r"(?s)incomplete: 270 of its 570.*100\s+to 199.*300 to"):
        command("receive", "recording=heard.cf32", "out=rx", "sent=tx")
    kept = [CONTENT[k : k + 100] if k in (0, 200, 400) else bytes(100) for k in range(0, 600, 100)]
    assert Path("rx/payload.bin").read_bytes() == b"".join(kept)[:570]
    failed = [(row["status"], row["offset"]) for row in rows() if row["ok"] == "0"]
    assert failed == [("damaged", "300"), ("cut short", "500"), ("lost", "100")]
    (row,) = table("rx")
    assert (row["frames"], row["frame_errors"]) == ("5", "2") and int(row["bit_errors"]) > 400
    assert float(row["snr_db"]) == pytest.approx(20, abs=1)
    receive(np.concatenate([samples, heard()[start + each // 2 :]]), "sent=tx")  # in a loop
    assert [(row["frames"], row["frame_errors"]) for row in table("rx")] == [("12", "3")]
    assert Path("rx/payload.bin").read_bytes() == CONTENT


def test_several_files_and_lone_packets_are_kept_apart(no_picture):
    modem = at.Modem(at.load_scenario("sdr"))
    lone = [modem.send(own).numpy() for own in (b"a", b"a", b"bc")]
    receive(np.concatenate([*lone, sent_samples()]))
    assert [Path(f"rx/payload{k}.bin").read_bytes() for k in ("", "_2")] == [b"aabc", CONTENT]
    receive(np.r_[modem.send(bytes(99))[:5000], sent_samples()])
    assert Path("rx/payload.bin").read_bytes() == CONTENT
    runs.receive(f"recording={send(content=b'')}", "out=rx", "overwrite=true")
    assert Path("rx/payload.bin").read_bytes() == b"" and not Path("rx/payload_2.bin").exists()


def turning(hertz, like):
    return np.exp(2j * np.pi * hertz / 1.024e6 * np.arange(len(like))).astype("c8")


def as_integers(samples, part, scale):
    return (samples.view(np.float32) * scale).astype(part)


@pytest.mark.parametrize(
    ("recording", "words", "cause"),
    [
        (lambda: heard(snr_db=-40), [], "there is no signal"),
        (lambda: np.zeros(9999, "c8"), [], "there is no signal"),
        (lambda: heard().conj(), [], "I and Q are swapped"),
        (lambda: as_integers(heard(), "<i2", 9000), [], "set sample_type=cs16"),
        (lambda: as_integers(heard(), "i1", 80), ["sample_type=cs16"], "set sample_type=cs8"),
        (lambda: heard(), ["sample_rate=2.048e6"], "set sample_rate=1024000"),
        (lambda: sent_samples("sample_rate=2.4e6"), [], "set sample_rate=2400000"),
        (lambda: heard("waveforms=[otfs]"), [], "another scenario, waveform or constellation"),
        (lambda: heard("scenario.n=512"), [], r"a signal from -1\d\d,000 to \+1\d\d,000 Hz"),
        (lambda: heard("code.rate=3/4"), [], "another code, of a rate near 0.75"),
        (lambda: heard() * turning(250e3, heard()), [], "set offset_hz=26.000"),
        (
            lambda: np.r_[5 * heard()[::-1][:9000], np.zeros(3 * 10**5, "c8"), heard().conj()],
            [],
            "swapped",
        ),
        (lambda: heard(snr_db=-1), [], "too weak"),
        (
            lambda: heard("constellation=qam64").view("f4").clip(-0.02, 0.02),
            ["constellation=qam64", "code.rounds=1"],
            "clipping",
        ),
    ],
)
def test_when_nothing_decodes_the_cause_is_named(recording, words, cause, no_picture):
    with pytest.raises(at.InputError) as raised:
        receive(recording(), *words)
    assert raised.match(r"\s+".join(cause.split())) and not Path("rx/payload.bin").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["send"], "input must name a file"),
        (["send", "input=absent"], "no such file"),
        (["send", "input=file", "sample_rate=2.4"], "in hertz"),
        (["send", "input=file", "sample_rate=250e3"], "at least 320,000"),
        (["send", "input=file", "waveforms=[afdm,ofdm]"], "one waveform"),
        (["receive"], "recording must name a file"),
        (["receive", "recording=tx", "sent=other"], "sent: .* of another file"),
        (["receive", "recording=tx", "offset_hz=433e6"], "offset_hz must be"),
        (["receive", "recording=tx", "sample_rate=250e3"], "needs 320,000"),
        (["receive", "recording=memo.m4a"], "ffmpeg"),
        (["compare", "sent=tx"], "sent needs recording"),
        (["compare", "scenario=sdr", "recording=tx", "snr_db=60"], "noise can only be added"),
        (["compare", "scenario=sdr", "recording=tx", "detectors=[mfb]"], "true channel"),
        (["train", "scenario=sdr", "recording=tx", "learn=[c2]"], "link is fixed"),
    ],
)
def test_mistakes_are_named(command, words, message, no_picture):
    send()
    Path("other").write_bytes(b"other")
    with pytest.raises(SystemExit, match=message):
        command(*words, "out=run")


def captured():
    run = compose("compare", ["scenario=sdr", "recording=heard.cf32"], {})
    return recorded.links_to_compare(run)[1]["afdm"]


def test_captures_are_labelled_right_and_split_by_content_even_in_a_loop():
    np.tile(heard(snr_db=25), 2).tofile("heard.cf32")
    link, rng = captured(), np.random.default_rng(0)
    assert link.packets == [6, 2, 4] and link.highest_snr_db == pytest.approx(25, abs=1)
    drawn = [link.draw(200, rng, split) for split in Split]
    train, validation, test = ({*map(bytes, own.bits.numpy())} for own in drawn)
    assert not train & validation and not (train | validation) & test
    once = link.test_draw(0, 0, range(link.test_frames))
    assert len(once.frames.unique()) == link.test_frames == 14
    clean, noisy = (link.transmit(once).at(snr_db) for snr_db in (link.highest_snr_db, 10))
    assert noisy.noise_var.mean() == pytest.approx(0.1)
    assert (noisy.y - clean.y).abs().square().mean() == pytest.approx(0.097, rel=4 / 3584**0.5)
    qpsk = link.constellation
    receiver = at.EstimateThenDetect(at.JointSBLEstimator(), at.VAMPDetector(qpsk), qpsk)
    assert torch.equal(at.decode_frames(receiver, clean, link).message, clean.message)


def test_a_shipped_receiver_is_tuned_on_captures_and_compared_on_the_rest(tables_only):
    heard(snr_db=12).tofile("heard.cf32")
    short = "trainer.max_steps=2", "training.batch_size=2", "training.validation_frames=2"
    shared = "scenario=sdr", "recording=heard.cf32", "snr_db=8", "operation_frames=0"
    start = "start_from=jakes256_qpsk", "code.rounds=0", "detectors=[vamp]", "loggers=[]"
    model = runs.train(*shared, *short, *start, "sent=tx", "out=tuned")
    before = at.load_detector("jakes256_qpsk").state_dict()
    assert any(not torch.equal(own, before[name]) for name, own in model.state_dict().items())
    assert {(row["scenario"], row["frames"], row["nmse_db"]) for row in table("tuned")} == {
        ("sdr (recording=heard.cf32)", "7", "")
    }
    (point,) = runs.compare(*shared, "detectors=[]", "trained=[tuned]", "out=again")
    assert "only those that decoded" in point.curve.scenario and point.counts.frames == 7
    with pytest.warns(match="was trained on 4 of these 6 packets"):
        assert runs.receive("recording=heard.cf32", "trained=[tuned]", "sent=tx", "out=rx")[-1].ok
