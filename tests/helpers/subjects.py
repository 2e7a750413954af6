"""Every layer, detector, estimator and model as a small function from one tensor to another."""

import functools
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import nn

import afdm_torch as at
from afdm_torch import hardware
from afdm_torch.operators.multiple_access import remove_pilot
from afdm_torch.receivers.detectors.suppression import Choice
from afdm_torch.receivers.interference.classical import Excision
from afdm_torch.waveforms.superimposed import SuperimposedPilot

N = 6


def draw(seed, batch=2):
    """The input of every subject: for each frame four rows, from which it takes what it needs."""
    return torch.randn(batch, 4, 12, 2, generator=torch.Generator().manual_seed(seed)) * 0.6


class Subject(nn.Module):
    def __init__(self, use, *parts):
        super().__init__()
        self.use, self.parts = use, nn.ModuleList(parts)

    def forward(self, values):
        results = self.use(torch.complex(values[..., 0], values[..., 1]), *self.parts)
        results = [results] if isinstance(results, torch.Tensor) else results
        reals = [torch.stack([r.real, r.imag], -1) if r.is_complex() else r for r in results]
        return torch.cat([part.flatten(1) for part in reals], 1)


class Mix(nn.Module):
    """A precoder of real products, which autocast would take for a network."""

    def __init__(self):
        super().__init__()
        self.register_buffer("matrix", torch.linalg.qr(torch.randn(N, N)).Q)

    def forward(self, x):
        return torch.complex(x.real @ self.matrix, x.imag @ self.matrix)

    def inverse(self, y):
        return torch.complex(y.real @ self.matrix.T, y.imag @ self.matrix.T)


def afdm():
    return at.AFDM(N, 0.27, 0.01, 1)


def variance(z):
    return 0.05 + 0.1 * z[:, 3, 0].real.square()


def channel(z, waveform):
    return at.EffectiveChannel(waveform, at.Taps(z[:, 1:3, : waveform.n]))


def through_waveform(z, waveform):
    return waveform(z[:, 0, :N]), waveform.demodulate(z[:, 1, : N + 1])


def through_constellation(z, points):
    estimate, error = z[:, 0].contiguous(), variance(z)[:, None]
    llr = points.llr(estimate, error)
    decided = points((llr > 0).float()), points.nearest(estimate)
    return llr, *points.posterior(estimate, error), *points.moments(llr / 9), *decided


def through_taps(z, layer):
    return layer(z[:, 0, : N + 1], at.Taps(z[:, 1:3, :N]))


def through_paths(z, layer):
    paths = at.Paths(z[:, 1, :3], [0, 1, 1], [0.3, -1, 0.5])
    return layer(z[:, 0, : N + 1], paths), paths.taps(N).values


def through_operator(h, z):
    y, x, shift = z[:, 0, : h.shape[1]], z[:, 3, : h.shape[2]], variance(z)
    estimate, mean = h.solve(y, shift)
    return h(x), h.adjoint(y), h.column_energy(), estimate, *mean, *h.symbol_gain(shift)


def through_data_channel(z, layout):
    return through_operator(remove_pilot(z[:, 0], channel(z, layout.waveform), layout)[1], z)


def through_antennas(z, waveform):
    taps = at.Taps(
        torch.stack([z[:, :2, :N], z[:, 2:, :N], z[:, 1:3, N:], z[:, ::2, N:]], 1).unflatten(
            1, (2, 2)
        )
    )
    return through_operator(at.EffectiveChannel(waveform, taps), z)


def through_link(z, link):
    frames = link(2, 10 + z[:, 0, 0].real, seed=0)
    return frames.y, frames.h(frames.x)


def detect(z, detector, waveform):
    return detector(z[:, 0, : waveform.n], channel(z, waveform), variance(z))


def unroll(z, detector, waveform):
    return detector.layer_llrs(z[:, 0, :N], channel(z, waveform), variance(z))


def bound(z, genie, waveform):
    return genie(z[:, 0, :N], channel(z, waveform), variance(z), z[:, 3, :N])


def estimate(z, estimator, layout):
    taps, error = estimator(z[:, 0], layout, variance(z))
    return taps.values, error[:, None]


def receive(z, receiver, layout):
    return receiver(z[:, 0], layout, variance(z)).llr


def sense(z, estimator, waveform):
    found = estimator(z[:, 0, :N], z[:, 1, :N], waveform, variance(z))
    return found.delays + z[:, 2, :1].real, found.dopplers, found.gains  # it has no derivative


def layout():
    return at.PilotLayout(at.AFDM.for_channel(12, 1, 0.2, 0), 1, 0.2, 0)


def superimposed():
    pilot = SuperimposedPilot(afdm(), 1, 0.2, 0)
    pilot.make_learnable()
    return pilot


def with_priors(z, model, waveform):
    return detect(
        z, functools.partial(model, prior=z[:, 1, :N, None].real.expand(-1, -1, 4)), waveform
    )


def stage(kind, *arguments, **named):
    return lambda: Subject(lambda z, part: part(z[:, 0], **named), kind(*arguments))


def random_stage(kind, *arguments):
    def use(z, part):
        return part(z[:, 0], rng=np.random.default_rng(0))

    return lambda: Subject(use, kind(*arguments))


@cache
def recordings():
    folder = tempfile.TemporaryDirectory()
    x = np.random.default_rng(0).standard_normal((200, 2)) @ [1, 1j]
    paths = [Path(folder.name, name) for name in ("in.npy", "out.npy")]
    np.save(paths[0], x)
    np.save(paths[1], x - 0.02 * x * abs(x))
    return paths, folder


def measured():
    return hardware.MeasuredAmplifier(*recordings()[0], oversampling=1, order=1, memory=1)


def link():
    stages = {
        "transmitter": {"amplifier": hardware.Rapp(3, oversampling=1)},
        "receiver": {"phase": hardware.PhaseNoise(0.1)},
    }
    paths = at.channels.FixedPaths([0, 1], [0, 0.3])
    return at.Link(afdm(), at.Constellation("qpsk"), paths, precoder=Mix(), **stages)


def detector(kind, name="qam16", chirps=False, use=detect, **settings):
    def build():
        model = kind(at.Constellation(name), **settings)
        for parameter in model.parameters():  # many start at 0, which would hide what feeds them
            parameter.data += 0.1 * torch.randn_like(parameter)
        return Subject(use, model, afdm() if chirps else at.OFDM(N, 1))

    return build


def pilot_receiver(kind, *sizes, **settings):
    def build():
        model = kind(at.Constellation("qpsk"), *sizes, hidden=4, channels=2, **settings)
        for parameter in model.parameters():
            parameter.data += 0.1 * torch.randn_like(parameter)
        return Subject(
            lambda z, own, known: own.layer_llrs(z[:, 0], known, variance(z)), model, layout()
        )

    return build


def estimate_then_detect():
    qpsk = at.Constellation("qpsk")
    model = at.EstimateThenDetect(at.BEMEstimator(1, extra_rounds=0), at.MMSEDetector(qpsk), qpsk)
    return Subject(receive, model, layout())


def calibrated():
    amplifier = hardware.Clipping(3, 1)
    amplifier.calibrate(torch.ones(1, N, dtype=torch.complex64))
    return amplifier


def told(kind, **stages):
    return detector(kind, "qpsk", iterations=1, restarts=0, **stages)


def gec(**settings):
    # In training mode it updates a running statistic, and evens out the frames' gradients.
    make = detector(at.UnfoldedGEC, "qpsk", use=unroll, oversampling=1, **settings)
    return lambda: make().eval()


def suppression():
    qpsk, paths = at.Constellation("qpsk"), at.channels.FixedPaths([0, 1], [0, 0.3])
    own = at.Link(afdm(), qpsk, paths, receiver={"tone": at.interference.Tone()})
    model = at.SuppressionDetector(qpsk, iterations=1).with_choice(own, Choice(Excision(4), 1))
    return Subject(detect, model, afdm())


FIXED_STEPS = {"early_exit": False, "restarts": 0}

# A name begins with the class that it stands for.
SUBJECTS = {
    "AFDM": lambda: Subject(through_waveform, afdm()),
    "AFDM learned": lambda: Subject(
        through_waveform, at.AFDM(N, nn.Parameter(torch.tensor(0.27)), 0.01, 1).precoded(Mix())
    ),
    "OFDM": lambda: Subject(through_waveform, at.OFDM(N, 1)),
    "OCDM": lambda: Subject(through_waveform, at.OCDM(N, 1)),
    "DAFTOFDM": lambda: Subject(through_waveform, at.DAFTOFDM(N, 0.1, 1)),
    "OTFS": lambda: Subject(through_waveform, at.OTFS(2, 3, 1)),
    "PilotLayout": lambda: Subject(lambda z, part: part(z[:, 0, : len(part.data)]), layout()),
    "Constellation": lambda: Subject(through_constellation, at.Constellation("qam16")),
    "Constellation of points": lambda: Subject(through_constellation, at.Constellation("psk8")),
    "AWGN": stage(at.AWGN, noise_var=1e-30),
    "LTVChannel": lambda: Subject(through_taps, at.LTVChannel(N)),
    "LTVChannel of paths": lambda: Subject(through_paths, at.LTVChannel(N)),
    "EffectiveChannel": lambda: Subject(lambda z, w: through_operator(channel(z, w), z), afdm()),
    "EffectiveChannel with antennas": lambda: Subject(through_antennas, afdm()),
    "DenseChannel": lambda: Subject(lambda z: through_operator(at.DenseChannel(z[..., :3]), z)),
    "DataChannel": lambda: Subject(through_data_channel, layout()),
    "Rapp": stage(hardware.Rapp, 3, 2, 2, 10, prefix=1),
    "Saleh": stage(hardware.Saleh, 3, 1),
    "Clipping": stage(hardware.Clipping, 0, 1),
    "MeasuredAmplifier": stage(measured),
    "ADC": stage(hardware.ADC, 3),
    "IQImbalance": stage(hardware.IQImbalance, 1, 4),
    "CarrierOffset": stage(hardware.CarrierOffset, 0.1),
    "PhaseNoise": random_stage(hardware.PhaseNoise, 0.1),
    "ImpulsiveNoise": random_stage(hardware.ImpulsiveNoise, 0.3, 0),
    "Link": lambda: Subject(through_link, link()),
    "ZFDetector": detector(at.ZFDetector),
    "MMSEDetector": detector(at.MMSEDetector, chirps=True),
    "MRCDFEDetector": detector(at.MRCDFEDetector),
    "MPDetector": detector(at.MPDetector, iterations=2),
    "VAMPDetector": detector(at.VAMPDetector, iterations=2, restarts=1),
    "EPDetector": detector(at.EPDetector, iterations=2, beam=0),
    "TextbookVAMP": detector(at.TextbookVAMP, iterations=2),
    "TextbookEP": detector(at.TextbookEP, iterations=2),
    "SphereDetector": detector(at.SphereDetector, "bpsk"),
    "MLDetector": detector(at.MLDetector, "bpsk", max_log=False),
    "MatchedFilterBound": detector(at.MatchedFilterBound, use=bound),
    "BussgangDetector": told(at.BussgangDetector, receiver={"iq": hardware.IQImbalance(1)}),
    "CancellationDetector": told(
        at.CancellationDetector, transmitter={"iq": hardware.IQImbalance(1)}
    ),
    "GECDetector": told(at.GECDetector, transmitter={"amplifier": calibrated()}),
    "UnfoldedEP": detector(at.UnfoldedEP, layers=2, hidden=4, beam=0, **FIXED_STEPS),
    "UnfoldedGEC": gec(training_layers=1),
    "BlindGECDetector": told(at.BlindGECDetector),
    "UnfoldedBlindGEC": lambda: detector(
        at.UnfoldedBlindGEC, use=unroll, training_layers=2
    )().eval(),
    "SuppressionDetector": suppression,
    "UnfoldedInterference": lambda: detector(
        at.UnfoldedInterference, use=unroll, training_layers=1, width=4
    )().eval(),
    "OAMPNet": detector(at.OAMPNet, use=unroll, layers=1),
    "GNNDetector": detector(at.GNNDetector, layers=1, hidden=4, neighbours=2, beam=0),
    "CNNDetector": detector(at.CNNDetector, layers=1, channels=4),
    "TransformerDetector": detector(at.TransformerDetector, layers=1, width=4, heads=2),
    "BEMEstimator": lambda: Subject(estimate, at.BEMEstimator(), layout()),
    "PathEstimator": lambda: Subject(estimate, at.PathEstimator(threshold=1), layout()),
    "LMMSEEstimator": lambda: Subject(
        estimate, at.LMMSEEstimator(at.channels.Jakes([0, 1], 0.2)), layout()
    ),
    "JointLMMSEEstimator": lambda: Subject(
        estimate, at.JointLMMSEEstimator(at.channels.Jakes([0, 1], 0.2), steps=1), layout()
    ),
    "JointSBLEstimator": lambda: Subject(estimate, at.JointSBLEstimator(steps=1), layout()),
    "PilotLayout superimposed": lambda: Subject(lambda z, part: part(z[:, 0, :N]), superimposed()),
    "MMSEDetector with priors": detector(at.MMSEDetector, use=with_priors),
    "VAMPDetector with priors": detector(
        at.VAMPDetector, use=with_priors, iterations=2, beam=0, **FIXED_STEPS
    ),
    "EstimateThenDetect": estimate_then_detect,
    "UnfoldedReceiver": pilot_receiver(at.UnfoldedReceiver, 2, 2, 1),
    "TargetEstimator": lambda: Subject(sense, at.TargetEstimator(1, 1, 1, count=1), afdm()),
    "UnfoldedJoint": pilot_receiver(at.UnfoldedJoint, training_rounds=1, steps=1),
}

# Some steps begin in the second round. These take too long to export.
LONGER = {
    "two rounds": gec(training_layers=2),
    "two rounds, no amplifier": gec(training_layers=2, transmitter_steps=False),
}


def build(name):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return (SUBJECTS | LONGER)[name]()
