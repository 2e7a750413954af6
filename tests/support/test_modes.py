"""One contract: in each of PyTorch's modes, each subject gives the right value or raises."""

import gc
import io
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from functools import cache
from unittest import mock

import pytest
import torch
from subjects import LONGER, SUBJECTS, Subject, build, channel, detect, draw, estimate, receive
from torch import nn
from torch.autograd import forward_ad, grad

import afdm_torch as at
from afdm_torch.kernels.runtime import plain_torch
from afdm_torch.operators.base import Operator
from afdm_torch.support import modes

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*torch.jit.*:DeprecationWarning", "ignore::torch.jit.TracerWarning"
)

REFUSAL = RuntimeError, torch.jit.Error
X, NEW, DIRECTION = draw(0), draw(1), draw(2)
NETWORKS = nn.Linear, nn.Conv1d, nn.Conv2d, nn.GRUCell, nn.TransformerEncoderLayer


@pytest.fixture(autouse=True, scope="module")
def spare_the_collector():
    """Graphs are many small objects, and each collection would walk all of torch's as well."""
    import torch._dynamo  # noqa: F401

    gc.freeze()
    yield
    gc.unfreeze()


def close(found, expected, tolerance=1e-3):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype)
    assert (found - expected).norm() <= tolerance * expected.norm()


def score(output):
    """Not linear, so that even a linear layer has a second derivative."""
    return (output.asinh() * torch.arange(output.shape[1]).cos()).sum()


def value_and_gradient(subject, values):
    values = values.clone().requires_grad_()
    output = subject(values)
    total = score(output) + 0 * values.sum()  # some subjects pass no gradient
    return output.detach(), grad(total, values)[0]


@cache
def eager(name, seed=0):
    modes.clear_caches()
    return value_and_gradient(build(name), draw(seed))


# Each mode runs a subject, and returns pairs of what it found and what is right.


def second(subject, name):
    def curvature():
        return torch.autograd.functional.vhp(lambda v: score(subject(v)), X, DIRECTION)[1]

    found = curvature()
    with plain_torch():
        return [(found, curvature())]


def forward(subject, name):
    with forward_ad.dual_level():
        total = score(subject(forward_ad.make_dual(X, DIRECTION)))
        tangent = forward_ad.unpack_dual(total).tangent
    return slopes(torch.zeros(()) if tangent is None else tangent, name)


def slopes(found, name):
    """The terms of a slope may cancel, so its tolerance also follows the gradient's size."""
    gradient = eager(name)[1]
    pair = found, (gradient * DIRECTION).sum()
    return [[torch.stack([slope, 0.6 * gradient.norm()]) for slope in pair]]


def func_grad(subject, name):
    return [(torch.func.grad(lambda v: score(subject(v)))(X), eager(name)[1])]


def func_jvp(subject, name):
    _, tangent = torch.func.jvp(lambda v: score(subject(v)), (X,), (DIRECTION,))
    return slopes(tangent, name)


def vmap(subject, name):
    first, other = torch.func.vmap(subject)(torch.stack([X, NEW]))
    return [(first, eager(name)[0]), (other, eager(name, 1)[0])]


def autocast(subject, name):
    """With the networks exempted, nothing may change at all."""
    states = []

    def leave(*_):
        states.append(torch.is_autocast_enabled("cpu"))
        torch.set_autocast_enabled("cpu", False)

    networks = [part for part in subject.children() for part in outermost_networks(part)]
    hooks = [part.register_forward_pre_hook(leave) for part in networks]
    restore = lambda *_: torch.set_autocast_enabled("cpu", states[-1])  # noqa: E731
    hooks += [part.register_forward_hook(restore) for part in networks]
    hooked = subject(X.clone().requires_grad_())  # a hook takes a network out of its kernel
    states.clear()
    with torch.autocast("cpu", torch.bfloat16):
        exempted = subject(X.clone().requires_grad_())
        for hook in hooks:
            hook.remove()
        cast = subject(X.clone().requires_grad_())
    assert torch.equal(exempted, hooked)
    assert all(states) and torch.equal(cast, exempted) == (not networks)
    close(cast, exempted, 0.05)
    return []


def outermost_networks(module):
    if isinstance(module, NETWORKS):
        return [module]
    return [found for part in module.children() for found in outermost_networks(part)]


def inference(subject, name):
    with torch.inference_mode():
        return [(subject(X), eager(name)[0])]


def threads(subject, name):
    barrier = threading.Barrier(2)

    def run(values):
        barrier.wait()
        return value_and_gradient(subject, values)

    with ThreadPoolExecutor(2) as pool:
        for seed, found in enumerate(pool.map(run, [X, NEW])):
            assert all(map(torch.equal, found, eager(name, seed)))
    return []


def trace(subject, name):
    traced = torch.jit.trace(subject, X, check_trace=False)
    with torch.jit.optimized_execution(False):
        # A trace may be fixed to its sizes, but must not take other ones for them.
        more = draw(3, batch=3)
        try:
            pairs = [(traced(more), subject(more))]
        except REFUSAL:
            pairs = []
        return [*pairs, (traced(NEW), eager(name, 1)[0])]


def export(subject, name):
    with torch.no_grad():
        program = torch.export.export(subject, (X,))
    return [(program.module()(NEW), eager(name, 1)[0])]


def compiled(subject, name):
    torch.compiler.reset()
    use, parts = subject.use, list(subject.parts)
    if use in (detect, estimate, receive):  # one call, and compiling our way to it is slow
        parts[0] = torch.compile(parts[0], backend="eager")
    else:
        use = torch.compile(use, backend="eager")
    other = Subject(use, *parts)
    # Torch times each frame's guards for its log, which would take a third of this test.
    with mock.patch("torch._dynamo.guards.profile_guard_manager", lambda *_: 0.0, create=True):
        return list(zip(value_and_gradient(other, NEW), eager(name, 1), strict=True))


# The pairs that raise. All others must work.
OUTSIDE_TORCH = {"MRCDFEDetector", "SphereDetector"}
ESTIMATES = {"BEMEstimator", "LMMSEEstimator", "PathEstimator", "EstimateThenDetect"}
FRAMES_LEAVE = ESTIMATES | {"VAMPDetector", "TargetEstimator"}
READ_PATHS = {"LTVChannel of paths", "Link"}
SIZE_A_BASIS = ESTIMATES | {
    "UnfoldedReceiver",
    "UnfoldedJoint",
    "JointLMMSEEstimator",
    "JointSBLEstimator",
}
ATTENDS = {"TransformerDetector"}  # under torch.func, torch picks a kernel that refuses the mask
CAUSES = "|".join(
    [
        "outside torch",
        "other steps",
        "[Dd]ata-dependent",
        "dynamic shape",
        "randomness",
        "attn_mask",
        "calling .item",
        "choose its",
    ]
)
RAISES = {
    second: set(),
    forward: set(),
    func_grad: OUTSIDE_TORCH | ATTENDS,
    func_jvp: OUTSIDE_TORCH | ATTENDS,
    vmap: OUTSIDE_TORCH | ATTENDS | FRAMES_LEAVE | {"AWGN"},
    autocast: set(),
    inference: set(),
    threads: set(),
    trace: OUTSIDE_TORCH | {"VAMPDetector", "TargetEstimator"},  # on an input with other steps
    export: OUTSIDE_TORCH | FRAMES_LEAVE | READ_PATHS | SIZE_A_BASIS,
    compiled: set(),
}


@pytest.mark.slow
@pytest.mark.parametrize("mode", RAISES, ids=lambda mode: mode.__name__)
@pytest.mark.parametrize("name", SUBJECTS)
def test_each_mode_is_right_or_raises_and_leaves_nothing_behind(name, mode):
    expected, _ = eager(name), eager(name, 1)
    modes.clear_caches()
    subject = build(name)
    if name in RAISES[mode]:
        with pytest.raises(REFUSAL, match=CAUSES):
            mode(subject, name)
    else:
        for found, right in mode(subject, name):
            close(found, right)
    later = value_and_gradient(subject, X)
    assert type(later[0]) is torch.Tensor and all(map(torch.equal, later, expected))


def test_every_exported_layer_is_a_subject():
    exported = [getattr(room, name) for room in (at, at.hardware) for name in room.__all__]
    layers = [k for k in exported if isinstance(k, type) and issubclass(k, nn.Module | Operator)]
    covered = {name.split()[0] for name in SUBJECTS}
    bases, fed_frames = {"Amplifier", "PilotReceiver"}, {"NoisyEstimator"}
    assert {kind.__name__ for kind in layers} - covered == bases | fed_frames


@pytest.mark.parametrize("mode", [second, forward, func_jvp])
def test_a_long_frame_with_uneven_gains_has_one_derivative(mode, monkeypatch):
    """There each symbol's gain takes its derivative from the mean's, and must not add its own."""
    monkeypatch.setattr("afdm_torch.receivers.steps.channel._LARGEST_EXACT_GRADIENT", 0)
    monkeypatch.setitem(SUBJECTS, "long", SUBJECTS["MMSEDetector"])
    for found, right in mode(build("long"), "long"):
        close(found, right)


@pytest.mark.slow
@pytest.mark.parametrize("mode", [second, forward, func_jvp, vmap, autocast])
@pytest.mark.parametrize("name", LONGER)
def test_later_rounds_keep_the_contract(name, mode):
    # The amplifier's step uses grid_sample, for which torch has no forward derivative.
    raises = name == "two rounds" and mode in (forward, func_jvp)
    with pytest.raises(NotImplementedError) if raises else nullcontext():
        for found, right in mode(build(name), name):
            close(found, right)


def test_a_second_derivative_through_a_shift_that_follows_the_channel():
    def solve(taps):
        h = at.EffectiveChannel(at.OFDM(3, 1), at.Taps(taps))
        return h.solve(h(taps[:, 0]), 0.1 * h.power())[0]

    taps = torch.view_as_complex(X[:, :2, :3].double()).requires_grad_()
    both = [grad(solve(taps).real.sum(), taps, create_graph=again)[0] for again in (False, True)]
    close(*both, 1e-9)
    assert torch.autograd.gradgradcheck(solve, taps, fast_mode=True)


@pytest.mark.parametrize("first", [torch.float32, torch.float64, "meta"])
@pytest.mark.parametrize("name", ["AFDM", "Constellation", "Rapp", "BEMEstimator"])
def test_another_precision_or_device_leaves_nothing_behind(name, first):
    subject, values = build(name), X if first == torch.float64 else X.double()
    modes.clear_caches()
    expected = build(name)(values)
    modes.clear_caches()
    (build(name).to(first) if first == "meta" else subject)(X.to(first))
    assert torch.equal(subject(values), expected)


def test_a_link_checked_in_inference_mode_still_trains():
    link = build("Link").parts[0]
    link.constellation.make_learnable(every_point=True)
    with torch.inference_mode():
        link.check()
    link(2, 10, seed=0).y.abs().sum().backward()
    assert all(parameter.grad.any() for parameter in link.parameters())


def test_a_waveform_compiles_as_one_graph_and_exports_for_any_batch():
    waveform, x = at.AFDM(12, 0.123, 0.01, 1), torch.view_as_complex(X)[0]
    close(torch.compile(waveform, backend="aot_eager", fullgraph=True)(x), waveform(x))
    program = torch.export.export(waveform, (x,), dynamic_shapes=[{0: torch.export.Dim("batch")}])
    close(program.module()(x[:3]), waveform(x[:3]))


def test_a_detector_refuses_to_be_one_graph():
    with pytest.raises(RuntimeError, match="_uncompiled"):
        torch.compile(build("MMSEDetector"), backend="eager", fullgraph=True)(X)


def test_a_trace_raises_where_frames_would_leave_at_other_rounds():
    link = at.load_scenario("paths21", n=24).link()
    easy, hard = (link(2, snr_db, seed=0) for snr_db in (30, 5))
    detector = at.VAMPDetector(link.constellation, restarts=0)

    def run(y, noise_var):
        return detector(y, easy.h, noise_var)

    traced = torch.jit.trace(run, (easy.y, easy.noise_var), check_trace=False)
    with torch.jit.optimized_execution(False):
        close(traced(-easy.y, easy.noise_var), run(-easy.y, easy.noise_var))
        with pytest.raises(REFUSAL, match="other steps"):
            traced(hard.y, hard.noise_var)


@pytest.mark.parametrize("kind", ["link", "phase", "impulses"])
def test_a_recording_does_not_repeat_its_random_draws(kind):
    link, x = build("Link").parts[0], torch.view_as_complex(X)[0]
    run = {
        "link": lambda x: x[:2, :6] + link(2, 10).y,
        "phase": at.hardware.PhaseNoise(0.1),
        "impulses": at.hardware.ImpulsiveNoise(0.5, 0),
    }[kind]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        traced = torch.jit.trace(run, x, check_trace=False)
        with pytest.raises(REFUSAL, match="seed"):
            traced(x)
    if kind != "link":
        with pytest.raises(RuntimeError, match="data-dependent"):
            torch.export.export(run, (x,))


def saved_and_loaded(traced):
    return torch.jit.load(io.BytesIO(traced.save_to_buffer()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "record",
    [
        lambda subject: saved_and_loaded(torch.jit.trace(subject, X)),
        lambda subject: torch.export.export(subject, (X,)).module(),
        lambda subject: lambda values: torch.func.vmap(subject)(torch.stack([X, values]))[1],
    ],
    ids=["trace", "export", "vmap"],
)
def test_a_recorded_detector_still_refuses_bad_input(record):
    recorded, bad = record(build("MMSEDetector")), X.clone()
    close(recorded(NEW), eager("MMSEDetector", 1)[0])
    bad[0, 0, 0, 0] = torch.nan
    with pytest.raises((*REFUSAL, at.InputError), match="finite|invalid"):
        recorded(bad)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_network_of_the_users_can_steer_our_layers_under_autocast(dtype):
    z, qam = torch.view_as_complex(X), at.Constellation("qam256")
    h = channel(z, at.OFDM(6, 1))

    def layers(variance):
        mean, _ = h.solve(z[:, 0, :6], variance[:, 0])
        soft = *qam.posterior(mean, variance), *qam.moments(variance.expand(2, 8)[:, None])
        return *soft, qam.llr(mean, variance=variance), *h.symbol_gain(variance[:, 0])

    with torch.autocast("cpu", dtype):
        variance = nn.functional.linear(X[:, 0, 0], X[0, 1, :1]).exp() / 100
        found = layers(variance)
    assert variance.dtype == dtype
    assert all(map(torch.equal, found, layers(variance.float())))


def test_autocast_keeps_the_ber_of_a_dense_constellation():
    link = at.load_scenario("paths21", constellation="qam256").link()
    frames, detector = link(16, 38, seed=0), at.UnfoldedEP(link.constellation, 10, restarts=0)

    def errors():
        return ((detector(frames.y, frames.h, frames.noise_var) > 0) != frames.bits).sum()

    with torch.autocast("cpu", torch.bfloat16):
        cast = errors()
    assert cast == errors()
