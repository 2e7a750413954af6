"""Echoes, the bound and the estimators, against a dense model and closed forms."""

import dataclasses
import functools
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

import afdm_torch as at
from afdm_torch import sensing
from afdm_torch.evaluation.target_counts import measure_targets
from afdm_torch.sensing.ambiguity import ambiguity
from afdm_torch.sensing.matching import matched
from afdm_torch.sensing.sounding import Sounding

C = 299_792_458
WAVEFORMS = {
    "afdm": at.AFDM.for_channel(16, 3, 1),
    "odd afdm": at.AFDM.for_channel(15, 3, 1),
    "any chirp": at.AFDM(16, 0.123, 0.01, 3),
    "ofdm": at.OFDM(16, 3),
    "otfs": at.OTFS(4, 4, 3),
}


def symbols(*shape, seed=0):
    return torch.randn(
        *shape, dtype=torch.complex128, generator=torch.Generator().manual_seed(seed)
    )


def as_tensors(delays, dopplers, gains):
    return [torch.from_numpy(np.array([own])) for own in (delays, dopplers, np.array(gains) + 0j)]


def dense_echo(x, waveform, delays, dopplers, gains):
    """Frames `[frames, n]` behind cyclic prefixes, as sums of tones at any time."""
    n, t = waveform.n, np.arange(waveform.n)
    lines = np.arange(n) - n // 2
    samples = waveform.to_time(x).numpy()
    sizes = samples @ np.exp(-2j * np.pi * np.outer(t, lines) / n) / n
    clock = t + (n + waveform.prefix) * np.arange(len(x))[:, None]
    return sum(
        gain
        * np.exp(-2j * np.pi * nu * clock / n)
        * (sizes @ np.exp(2j * np.pi * np.outer(lines, t - tau) / n))
        for tau, nu, gain in zip(delays, dopplers, gains, strict=True)
    )


@functools.cache
def radar(second=None, frames=1, waveform="afdm", **changes):
    targets = {"other": {"beside": "car", "cells": second, "power_db": -15}} if second else None
    own = {"frames": frames} | ({"targets": targets} if targets else {})
    scenario = at.load_scenario("radar", radar=own, **changes)
    return sensing.Radar(scenario, scenario.link(getattr(scenario, waveform)()))


def counts(own, snr_db, frames, kind=at.TargetEstimator, **told):
    estimator = kind(own.scene.max_delay, own.scene.max_doppler, **told)
    return measure_targets(estimator, own(frames, snr_db, seed=1), own)


def meets_bound(found):
    """Within four standard errors, which is the interval's width. Outliers must not widen that."""
    widths = {of: np.ptp(found.rmse_interval(of)) for of in ("range", "speed")}
    return all(
        abs(found.rmse(k) - found.bound(k)) < w < found.bound(k) / 3 for k, w in widths.items()
    )


@pytest.mark.parametrize("name", WAVEFORMS)
def test_at_whole_delays_the_echo_is_the_links_channel(name):
    waveform = WAVEFORMS[name]
    x, own = symbols(1, waveform.n), as_tensors([0.0, 3.0], [0.3, -1.6], [1, 0.5j])
    heard = at.LTVChannel(waveform.n)(waveform.modulate(x), at.Paths(own[2], own[0], own[1]))
    assert torch.allclose(sensing.echo(x, waveform, *own), waveform.demodulate(heard))


@given(
    st.sampled_from(["afdm", "ofdm", "otfs"]), st.floats(0, 3), st.floats(-8, 8), st.integers(1, 3)
)
def test_between_samples_it_is_the_dense_models(name, delay, doppler, frames):
    waveform, x, own = (
        WAVEFORMS[name],
        symbols(frames, 16),
        ([delay, 1.5], [doppler, 0.2], [1j, 0.3]),
    )
    found = waveform.to_time(sensing.echo(x[None], waveform, *as_tensors(*own))[0])
    assert np.allclose(found, dense_echo(x, waveform, *own))


def test_the_echo_has_gradients():
    inputs = [own.requires_grad_() for own in (symbols(1, 16), *as_tensors([1.3], [0.4], [1j]))]
    assert torch.autograd.gradcheck(
        lambda x, *own: sensing.echo(x, WAVEFORMS["afdm"], *own), inputs
    )


def test_range_and_speed_count_twice_and_an_approaching_target_raises_the_frequency():
    car = {"range_m": 300, "speed_mps": -40}
    own = sensing.Radar(at.load_scenario("radar", radar={"targets": {"car": car}}))
    true, hertz = own(1, 0, seed=0).targets, 2 * 40 / C * 77e9
    assert float(true.delays) == pytest.approx(2 * 300 / C * 256 * 15e3)
    tone = torch.eye(256)[:1] + 0j
    heard = sensing.echo(tone, ofdm := at.OFDM(256, 18), *true[:3])
    turn = (ofdm.to_time(heard)[0, 1] / ofdm.to_time(heard)[0, 0]).angle()
    assert turn / (2 * math.pi) * 256 * 15e3 == pytest.approx(hertz, rel=1e-4)


@pytest.mark.parametrize(
    "changes", [{}, {"pilot": True, "pilot_energy": 400}, {"null_symbols": 99}]
)
def test_the_snr_is_the_strongest_echos_for_each_sample(changes):
    clean, noisy = (radar(**changes)(64, snr_db, seed=0).y for snr_db in (200, 10))
    assert clean.abs().square().mean() == pytest.approx(1, rel=1e-4)
    assert (noisy - clean).abs().square().mean() == pytest.approx(0.1, rel=4 / (64 * 256) ** 0.5)


def test_the_stages_apply():
    amplifier, converter = at.hardware.Clipping(0, 1), at.hardware.ADC(1)
    plain = at.load_scenario("radar", radar={"targets": {"car": {"range_m": 0, "speed_mps": 0}}})
    for side, stage in ("transmitter", amplifier), ("receiver", converter):
        own = sensing.Radar(dataclasses.replace(plain, **{side: {"own": stage}}))
        sizes = own.waveform.to_time(own(1, 200, seed=0).y).abs()
        assert sizes.quantile(0.7) == pytest.approx(float(sizes.max()), rel=1e-4)


def test_the_bound_is_the_closed_form_for_a_flat_spectrum():
    echoes = radar(waveform="ofdm")(256, 10, seed=0)
    bounds = sensing.cramer_rao(echoes.x, radar(waveform="ofdm").waveform, *echoes.targets[:3], 0.1)
    closed = 3 * 0.1 / (2 * math.pi**2 * 256)
    assert [float(own.mean()) for own in bounds] == pytest.approx([closed] * 2, rel=0.02)
    assert torch.allclose(torch.stack(bounds, 1).double(), echoes.bound)


@given(st.sampled_from(["afdm", "ofdm", "otfs"]), st.integers(1, 3), st.integers(1, 2))
@settings(max_examples=10)
def test_the_bound_is_the_inverse_of_the_dense_models_fisher_matrix(name, count, frames):
    waveform, x = WAVEFORMS[name], symbols(frames, 16)
    true = np.array([[0.7, 1.2, 2.6], [0.1, -0.4, 1], [1, 0.3, -0.2], [0.2, -0.5, 0.1]])[:, :count]

    def model(values):
        delays, dopplers, real, imaginary = values.reshape(4, -1)
        return dense_echo(x, waveform, delays, dopplers, real + 1j * imaginary).ravel()

    steps = 1e-6 * np.eye(4 * count)
    slopes = np.array([model(true.ravel() + h) - model(true.ravel() - h) for h in steps]) / 2e-6
    expected = np.diag(np.linalg.inv(2 * (slopes.conj() @ slopes.T).real / 0.3))[: 2 * count]
    own = as_tensors(true[0], true[1], true[2] + 1j * true[3])
    assert np.allclose(
        torch.cat(sensing.cramer_rao(x[None], waveform, *own, 0.3), 1), expected, 1e-5
    )


def test_targets_that_are_drawn_on_their_own_stay_apart():
    targets = {
        "bus": {"range_m": [80, 200], "speed_mps": [0, 45]},
        "bike": {"beside": "bus", "cells": 0.5},
    }
    scene = at.load_scenario("radar", radar={"targets": targets}).scene
    car, bus, bike = scene.draw(2000, np.random.default_rng(0)).places.unbind(2)
    assert 1 <= torch.cat([car - bus, car - bike]).norm(dim=1).min() < 1.05
    assert np.allclose((bus - bike).norm(dim=1), 0.5)


def test_the_matched_filter_of_joined_frames_is_exact():
    waveform, x, heard = WAVEFORMS["afdm"], symbols(5, 16), symbols(5, 16, seed=1)
    delays, dopplers = torch.tensor([0.4, 2.0]).double(), torch.linspace(-1.5, 1.5, 60).double()
    sounding = Sounding.of(waveform.modulate(x)[None], 16)
    found = sounding.matched(heard.view(1, -1), delays, dopplers)[0] * x.norm()
    each = [[dense_echo(x, waveform, [a], [b], [1]) for b in dopplers.tolist()] for a in (0.4, 2)]
    expected = (np.conj(each) * heard.numpy()).sum((2, 3))
    assert abs(found.numpy() - expected).max() < 1e-4 * abs(expected).max()


@pytest.mark.slow
def test_without_a_noise_variance_the_rate_of_false_targets_still_holds():
    echoes = radar()(2000, -40, seed=0)
    found = at.TargetEstimator(18, 3)(echoes.y, echoes.x, radar().waveform, 0.0).found
    assert found.any(1).float().mean() < 0.02


def test_two_targets_at_one_place_have_no_bound():
    own = as_tensors([1.0, 1.0], [0.0, 0.0], [1, 1])
    assert sensing.cramer_rao(symbols(1, 16), WAVEFORMS["ofdm"], *own, 0.1)[0].min() > 1e6


@given(st.sampled_from(list(WAVEFORMS)), st.floats(0, 3), st.floats(-2, 2), st.floats(-6, 6))
def test_a_clean_echo_gives_back_its_target_at_any_scale(name, delay, doppler, decades):
    waveform, own = WAVEFORMS[name], as_tensors([delay], [doppler], [0.6j * 10**decades])
    x = symbols(1, waveform.n).sgn()
    found = at.TargetEstimator(3, 2)(
        sensing.echo(x, waveform, *own), x, waveform, 1e-9 * 100**decades
    )
    assert found.found.tolist() == [[True, False, False, False]]
    assert (found.places[0, :, 0] - torch.tensor([delay, doppler])).abs().max() < 1e-4
    assert abs(found.gains[0, 0] / own[2] - 1) < 1e-3


def test_the_estimate_is_the_likelihoods_peak():
    echoes, waveform = radar(1.5)(1, 10, seed=2), radar(1.5).waveform
    found = at.TargetEstimator(18, 3)(echoes.y, echoes.x, waveform, 0.1)
    heard = waveform.to_time(echoes.y)[0].numpy()

    def left(places):
        each = [dense_echo(echoes.x, waveform, [a], [b], [1])[0] for a, b in places.reshape(2, 2).T]
        return np.linalg.lstsq(np.transpose(each), heard)[1][0]

    best = optimize.minimize(left, echoes.targets.places.flatten(), method="Nelder-Mead").x
    assert found.found.sum() == 2
    assert (
        abs(found.places[0, :, :2].numpy().ravel() - best)
        < 0.2 * echoes.bound.sqrt().numpy().ravel()
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("own", "snr_db", "frames"),
    [
        ({}, 10, 1000),
        ({}, -8, 1000),
        ({"waveform": "otfs", "constellation": "qam16", "pilot": True}, 50, 400),
        ({"waveform": "ofdm", "null_symbols": 56}, 10, 400),
        ({"frames": 4}, -5, 150),
        ({"second": 1.5}, 10, 600),
        ({"second": 0.5}, 20, 600),
    ],
)
def test_maximum_likelihood_meets_the_bound(own, snr_db, frames):
    found = counts(radar(**own), snr_db, frames)
    assert all(map(meets_bound, found.users.values() or [found])) and found.detection_rate > 0.995


def test_joined_frames_resolve_speed_more_finely():
    one, four = (radar(frames=k)(16, 10, seed=0).bound.mean(0)[:, 0] for k in (1, 4))
    longer = (4 * 274) ** 2 - 274**2 + 256**2  # twelve times the variance of the samples' times
    assert (one / four).tolist() == pytest.approx([4, 4 * longer / 256**2], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "rate"), [(-40, 0.01), (10, 0.01), (10, 0.1)])
def test_false_targets_come_at_the_stated_rate(snr_db, rate):
    found = counts(radar(), snr_db, 4000, false_alarm_rate=rate)
    assert found.false_alarm_rate == pytest.approx(rate, abs=4 * (rate / 4000) ** 0.5)


@pytest.mark.slow
def test_cfar_has_its_grids_error_and_keeps_its_rate():
    for fine in (1, 4):
        found = counts(radar(), 10, 1000, sensing.CFAREstimator, oversampling=fine)
        step = radar().scene.metres / fine
        assert found.rmse("range") == pytest.approx(step / 12**0.5, rel=0.08)
    noise = counts(radar(), -40, 4000, sensing.CFAREstimator, false_alarm_rate=0.1)
    assert noise.false_alarm_rate == pytest.approx(0.1, abs=4 * (0.1 / 4000) ** 0.5)


def test_the_posterior_mean_of_two_targets_is_that_of_many_draws_from_their_prior():
    waveform, rng, draws, noise = WAVEFORMS["afdm"], np.random.default_rng(0), 200_000, 0.4
    x = torch.sgn(symbols(1, 16))
    true = as_tensors([1.4, 1.9], [0.1, -0.3], [1j, 0.4])
    y = sensing.echo(x, waveform, *true) + noise**0.5 * symbols(1, 16, seed=1)
    told = {"count": 2, "within": 0.9, "beyond": 0.3, "echo_power": [1, 0.2]}
    found = at.TargetEstimator(3, 1, **told)(y, x, waveform, noise).places[0, :, :2]

    def turns():
        return np.exp(2j * np.pi * rng.random(draws))

    first = 1.4 + 0.1j + rng.uniform(-0.5, 0.5, (draws, 2)) @ [1, 1j]
    pair = np.stack([first, first + rng.uniform(0.3, 0.9, draws) * turns()])
    sent, t = np.fft.fft(waveform.to_time(x).numpy()[0]), np.arange(16)
    delayed = np.fft.ifft(sent * np.exp(-2j * np.pi * pair.real[..., None] * np.fft.fftfreq(16)))
    strong, weak = delayed * np.exp(-2j * np.pi * pair.imag[..., None] * t / 16)
    left = waveform.to_time(y).numpy() - turns()[:, None] * strong
    # The weak echo's Gaussian gain adds a rank-one part to the noise.
    explained = abs((weak.conj() * left).sum(1)) ** 2 / (16 + noise / 0.2)
    weights = special.softmax((explained - (abs(left) ** 2).sum(1)) / noise)
    mean = pair @ weights
    spread = np.sqrt(abs(pair - mean[:, None]) ** 2 @ weights)
    error = spread * np.sqrt(weights @ weights + 1 / 64)  # of these draws, and of its own points
    assert (abs(found[0].numpy() + 1j * found[1].numpy() - mean) < 2 * error).all()


@pytest.mark.slow
def test_what_maximum_likelihood_is_told_helps_it():
    assert counts(radar(), -15, 500, count=1, echo_power=1).rmse("range") < 0.85 * counts(
        radar(), -15, 500
    ).rmse("range")
    told, plain = (counts(radar(0.5), 5, 200, **own) for own in ({"count": 2, "within": 0.6}, {}))
    assert told.rmse("range") < plain.rmse("range") / 4
    bent = sensing.Radar(at.load_scenario("radar", transmitter={"own": at.hardware.Rapp(1)}))
    assert meets_bound(counts(bent, 30, 200, transmitter=bent.transmitter))
    assert not meets_bound(counts(bent, 30, 200))


def test_the_learned_estimator_starts_as_maximum_likelihood_and_has_gradients():
    own, learned = radar(0.5), sensing.LearnedTargetEstimator(18, 3)
    echoes = own(8, 10, seed=0)
    inputs = echoes.y, echoes.x, own.waveform, 0.1
    found = learned(*inputs)
    assert torch.allclose(found.places, at.TargetEstimator(18, 3)(*inputs).places, atol=1e-3)
    matched(found, echoes.targets, own).errors.square().sum().backward()
    assert learned.curve.grad.abs().max() > 0 < learned.network[-1].weight.grad.abs().max()
    torch.nn.init.normal_(learned.network[-1].weight, std=0.3)
    turned = learned(echoes.y * 30j, echoes.x, own.waveform, 90)
    assert torch.allclose(turned.places, learned(*inputs).places, atol=2e-2)


def test_misses_outliers_and_false_targets_all_count():
    true = sensing.Targets(*as_tensors([4.0, 4.5], [0.0, 0.0], [1, 0.1]), torch.ones(1, 2).bool())

    def judged(delays, found):
        own = sensing.Targets(
            *as_tensors(delays, [0.0] * len(delays), found), torch.tensor([found]) > 0
        )
        pairs = matched(own, true, radar())
        return pairs.errors[0, 0].tolist(), pairs.detected[0].tolist(), int(pairs.false_targets)

    assert judged([4.5, 4.0, 9.0], [1, 1, 1]) == ([0, 0], [True, True], 1)
    assert judged([4.0, 0.5], [1, 1]) == ([0, -4], [True, False], 1)
    assert judged([4.375, 12.5], [1, 0]) == ([0.375, 8], [True, False], 0)
    # Only the first guess stands in for the one that was missed, however good a later one is.
    assert judged([4.0, 12.5, 4.5], [1, 0, 0]) == ([0, 8], [True, False], 0)
    assert judged([4.0], [0]) == ([0, 4.5], [False, False], 0)


@pytest.mark.slow
def test_the_rmses_interval_holds_the_truth_as_often_as_it_says():
    own, rng, holds = radar(), torch.Generator().manual_seed(0), 0
    echoes = own(50, 10, seed=0)

    def off_by_one(y, x, waveform, noise_var):
        delays = echoes.targets.delays + torch.randn(50, 1, generator=rng)
        return echoes.targets._replace(delays=delays)

    for _ in range(400):
        low, high = measure_targets(off_by_one, echoes, own).rmse_interval("range")
        holds += low <= own.scene.metres <= high
    assert holds / 400 == pytest.approx(0.95, abs=4 * (0.05 * 0.95 / 400) ** 0.5)


@pytest.mark.slow
def test_sidelobes_are_those_of_theory():
    afdm, ofdm = (ambiguity(radar(waveform=name))[1] for name in ("afdm", "ofdm"))
    dense = ambiguity(radar(waveform="ofdm", constellation="qam16"))[1]
    # Random data leaves 1/N in each of 37 x 13 cells. In range, OFDM leaves the kurtosis less 1.
    assert afdm.integrated_db == pytest.approx(10 * math.log10((37 * 13 - 1) / 256), abs=0.2)
    assert ofdm.equal_speed_db == pytest.approx(-100) and -14 < afdm.peak_db < -11
    assert dense.equal_speed_db == pytest.approx(10 * math.log10(0.32 / 256), abs=0.4)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"targets": {"car": {"range_m": 800}}}, "covers only 702.6 m; .* scenario.prefix=21"),
        ({"targets": {"car": {"speed_mps": -4e3}}}, "speeds from 3,737.7 m/s on are ambiguous"),
        ({"targets": {"car": {"speed_mps": 95}}}, "beyond the 90 m/s"),
        ({"max_range_m": 500}, "beyond the 500 m"),
        ({"max_range_m": 900}, "max_range_m reaches 900.0 m"),
        ({"targets": {"car": {"range_m": -1}}}, "range_m must be"),
        ({"targets": {"car": {"range": 1}}}, "did you mean range_m"),
        ({"targets": {"bus": {"beside": "van", "cells": 1}}}, "listed before it"),
        ({"targets": {"bus": {"beside": "car", "cells": 3}}}, "can lie at -37.1"),
        ({"targets": {"bus": {"beside": "car"}}}, "or else beside and cells"),
        ({"targets": {"car": None}}, "the number of targets"),
        ({"carrier_ghz": 77e9}, "carrier_ghz must be"),
        ({"targets": {"car": {"power_db": -3}}}, "set snr_db instead"),
        ({"targets": dict.fromkeys("ab", {"range_m": 9})}, "give one echo"),
        ({"n": 64}, "set scenario.n"),
    ],
)
def test_a_scene_that_cannot_be_sensed_is_refused(changes, message):
    with pytest.raises(at.InputError, match=message):
        at.load_scenario("radar", radar=changes)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x, w: at.TargetEstimator(4, 1)(x, x, w, 0.1), "at most the prefix, 3"),
        (lambda x, w: at.TargetEstimator(3, 9)(x, x, w, 0.1), "ambiguous"),
        (lambda x, w: at.TargetEstimator(3, 1)(x, x[:1], w, 0.1), "shape of y"),
        (lambda x, w: at.TargetEstimator(3, 1)(x / 0, x, w, 0.1), "y must be finite"),
        (lambda x, w: sensing.echo(x[:1], w, *as_tensors([3.5], [0], [1])), "within the prefix"),
        (lambda x, w: sensing.echo(x[:1], w, *as_tensors([1], [9], [1])), "ambiguous beyond"),
        (lambda x, w: at.TargetEstimator(3, 1, echo_power=1), "one number with count=1"),
        (lambda x, w: at.TargetEstimator(3, 1, count=2, echo_power=[1, 1]), "count=2 and within"),
        (lambda x, w: sensing.echo(x, w, [1], [0], [1]), r"tensors \[2, targets\]"),
        (lambda x, w: sensing.Radar(at.load_scenario("eva")), "has no targets"),
        (lambda x, w: sensing.Radar(at.load_scenario("radar", rx_antennas=2)), "one antenna"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(at.InputError, match=message):
        mistake(symbols(2, 16), WAVEFORMS["afdm"])
