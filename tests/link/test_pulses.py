"""Pulses and empty positions, against filters and streams that are written out in time."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import afdm_torch as at
from afdm_torch import analysis, channels, hardware
from afdm_torch.evaluation import compare
from afdm_torch.waveforms.shaping import Pulse

PULSE = {"rolloff": 0.25, "oversampling": 4}


def textbook(t, rolloff):
    """The root raised cosine in time, of unit energy. The tiny shift steps around its poles."""
    t = t + 1e-7
    top = np.sin(np.pi * t * (1 - rolloff)) + 4 * rolloff * t * np.cos(np.pi * t * (1 + rolloff))
    return top / (np.pi * t * (1 - (4 * rolloff * t) ** 2))


@given(st.floats(0.1, 1), st.integers(2, 8))
def test_the_filter_is_the_textbooks_and_the_pair_keeps_samples_apart(rolloff, factor):
    pulse, one = Pulse(rolloff, factor), torch.ones(1, dtype=torch.complex128)
    times = np.arange(2 * pulse.span * factor + 1) / factor - pulse.span
    assert np.allclose(pulse.shape(one)[: len(times)], textbook(times, rolloff), atol=2e-4)
    x = torch.randn(2, 50, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    assert (pulse.match(pulse.shape(x)) - x).abs().max() < 0.03


def test_gradients_pass_the_pair_and_the_amplifier():
    pulse, x = Pulse(0.5, 2), torch.randn(1, 6, dtype=torch.complex128, requires_grad=True)
    amplifier = at.load_scenario("amplifier", pulse=PULSE).link().transmitter["amplifier"]
    assert torch.autograd.gradcheck(lambda own: amplifier(pulse.match(pulse.shape(own))), x)


@pytest.mark.parametrize("rolloff", [0.25, 0.6])
def test_the_taps_are_what_the_two_filters_make_of_a_delay(rolloff):
    channel = channels.FixedPaths([1.3], [0], fading=False)
    taps = at.Scenario("own", 32, channel, pulse={"rolloff": rolloff}).link()(1, 0, 0).taps
    t = np.arange(-40, 40, 1 / 16)
    both = [textbook(t - 1.3, rolloff) @ textbook(t - lag, rolloff) for lag in range(-6, 9)]
    assert np.allclose(taps.values[0, :, 0], both / np.linalg.norm(both), atol=1e-4)


@pytest.mark.parametrize("kind", ["Jakes", "RandomPaths", "LTE", "PathFile", "MeasuredTaps", "TDL"])
def test_every_model_with_delays_between_samples_follows_the_pulse(kind, tmp_path, request):
    (tmp_path / "p.csv").write_text("delay_samples,power_db,doppler_subcarriers\n0.5,0,0\n2.4,0,1")
    gains = np.random.default_rng(0).normal(size=(400, 2, 2)) @ [1, 1j]
    np.savez(tmp_path / "m.npz", gains=gains, delays=np.tile([0.5, 2.4], (400, 1)))
    request.getfixturevalue("phy") if kind == "TDL" else None
    own = {
        "Jakes": ([0.5, 2.4], 1),
        "RandomPaths": (2, 2.4, 1),
        "LTE": (64, "ETU", 4, 15, 100),
        "PathFile": (64, tmp_path / "p.csv"),
        "MeasuredTaps": (64, tmp_path / "m.npz", ["frame", "path"]),
        "TDL": (64, "C", 4, 15, 100, 300),
    }[kind]
    more = {"delay_unit": "samples"} if kind == "MeasuredTaps" else {}
    channel = getattr(channels, kind)(*own, **more)

    def powers(**pulse):
        users = {"a": {}, "b": {}} if kind == "Jakes" else None
        link = at.Scenario("own", 64, channel, users=users, **pulse).link()
        values = link(256, 0, seed=0, training=True).taps.values[..., 0]
        return values.abs().square().mean(0).reshape(-1, values.shape[-1]).sum(0)

    shaped, plain = powers(pulse={"rolloff": 0.5}), powers()
    assert shaped[0] < plain[0] / 100
    assert abs(shaped.sum() - 1) < 4 / 256**0.5


def test_a_pulse_changes_no_frame_where_delays_are_whole():
    plain, shaped = (at.load_scenario("jakes256", pulse=own).link() for own in (None, PULSE))
    assert torch.equal(plain(2, 10, seed=0).y, shaped(2, 10, seed=0).y)


def test_the_amplifier_distorts_the_frames_as_it_does_the_shaped_stream():
    link = at.load_scenario("amplifier", pulse=PULSE, prefix=16).link()
    amplifier = link.transmitter["amplifier"]
    samples = link.modulate(link.random_symbols(50, np.random.default_rng(0)))
    stream = link.pulse.match(amplifier.curve(link.pulse.shape(samples.flatten())))
    own, without = amplifier(samples, 16), hardware.Rapp(1)(samples, 16)
    errors = [(stream.view_as(own) - k)[:, 16:-6].abs().square().mean() for k in (own, without)]
    assert errors[0] < 1e-4 and errors[1] > 20 * errors[0]


@pytest.mark.slow
def test_the_told_receiver_knows_the_pulse():
    link = at.load_scenario("amplifier", pulse={"rolloff": 1}).link()
    untold = at.load_scenario("amplifier").link().transmitter
    told = {
        k: at.GECDetector(link.constellation, own)
        for k, own in enumerate([link.transmitter, untold])
    }
    right, wrong = compare({"afdm": link}, {str(k): own for k, own in told.items()}, 21, 10**6, 48)
    assert right.counts.ber < wrong.counts.ber / 2


def test_the_analysed_spectrum_is_the_raised_cosine_and_an_amplifier_widens_it():
    found = analysis.signal_quality(at.load_scenario("paths21", pulse=PULSE).link(), 1000)
    slope = np.clip((abs(found.frequencies) - 0.375) / 0.25, 0, 1)
    # A prefix puts a ripple on the spectrum, and each bin's mean has a standard error of 3%.
    assert abs(10 ** (found.spectrum_db / 10) - np.cos(np.pi / 2 * slope) ** 2).max() < 0.15
    bent = analysis.signal_quality(at.load_scenario("amplifier", pulse=PULSE).link(), 200)
    assert found.aclr_db > 45 and bent.aclr_db == pytest.approx(bent.amplifier_aclr_db, abs=0.5)
    assert bent.aclr_db < 30


def test_the_analysed_peaks_are_those_of_the_shaped_stream():
    link = at.load_scenario("paths21", pulse=PULSE).link()
    samples = link.modulate(link.random_symbols(1000, np.random.default_rng(1)))
    stream = link.pulse.shape(samples.flatten())[48:-48].view(1000, -1)[:, 8:].abs().square()
    expected = 10 * (stream.amax(1) / stream.mean(1)).log10()
    error = 4 * float(expected.std()) * (2 / 1000) ** 0.5
    assert analysis.signal_quality(link, 1000).papr_db.mean() == pytest.approx(
        float(expected.mean()), abs=error
    )


@pytest.mark.parametrize(
    ("waveform", "pilot"),
    [("ofdm", False), ("ofdm", "comb"), ("ofdm", "superimposed"), ("afdm", True), ("otfs", True)],
)
def test_empty_positions_stay_empty_and_the_rest_is_received(waveform, pilot):
    scenario = at.load_scenario(
        "jakes256", null_symbols=56, pilot=pilot, channel={"max_doppler": 1}
    )
    link = scenario.link(getattr(scenario, waveform)())
    frames = link(4, 30, seed=0)
    empty = link.waveform.demodulate(link.modulate(frames.x)).abs() < 1e-5
    assert empty[:, 100:156].all() and not empty[:, [99, 156]].any()
    vamp = at.VAMPDetector(link.constellation)
    receiver = at.EstimateThenDetect(at.BEMEstimator(), vamp, link.constellation) if pilot else vamp
    assert (
        at.decode_frames(receiver, frames, link).message != frames.message
    ).float().mean() < 0.01


def test_empty_positions_count_in_the_rate_and_not_in_the_energy():
    link = at.load_scenario("jakes256", null_symbols=[0, -1, 5]).link()
    assert link.bits_per_sample == 2 * 253 / 258
    assert link.ebn0_db(0) == pytest.approx(10 * np.log10(258 / 256 / 2))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pulse": {"rolloff": 25}}, "rolloff must be a finite number from 0.05 to 1"),
        ({"pulse": {"rollof": 0.2}}, "did you mean rolloff"),
        ({"pulse": {"oversampling": 1}}, "oversampling must be"),
        ({"pulse": "rrc"}, "pulse must be as in"),
        ({"null_symbols": 256}, "null_symbols must be"),
        ({"null_symbols": [300]}, "each of null_symbols"),
        ({"null_symbols": [0], "pilot": True}, "position of a pilot"),
        ({"null_symbols": list(range(1, 256)), "pilot": True}, "no position for data"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(at.InputError, match=message):
        at.load_scenario("jakes256", **changes).link()


def test_a_scenario_has_one_spacing():
    assert at.load_scenario("eva").subcarrier_spacing_khz == 15
    with pytest.raises(at.InputError, match="one subcarrier spacing"):
        at.load_scenario("eva", subcarrier_spacing_khz=30)
