#!/usr/bin/env python
"""Time afdm-torch beside Sionna, and beside an older checkout. Needs the sionna extra."""

import argparse
import os
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import redirect_stderr
from dataclasses import dataclass
from functools import partial
from io import StringIO
from pathlib import Path

import benchmark_checkouts as checkouts
import numpy as np
import torch
from sionna.phy import mimo
from sionna.phy.fec import ldpc
from torch import Tensor, nn

import afdm_torch as at
from afdm_torch.coding import LDPC
from afdm_torch.evaluation import compare
from afdm_torch.evaluation.engine import LEAST_ARRAY_BATCH
from afdm_torch.operators.base import energy
from afdm_torch.reports.tables import aligned
from afdm_torch.sensing import Radar
from afdm_torch.sensing.sounding import Sounding

SNR_DB = 10
NOISE_VAR = 10 ** (-SNR_DB / 10)
SYMBOLS_PER_CALL = 2**18
CODE_LENGTH, WATERFALL_DB, DECODERS = 1024, 1.5, ("bp", "min_sum")
PARTS = ["sionna", "scaling", "memory", "antennas-sionna", "antennas-scaling", "antennas-memory"]
PARTS += ["decoder", "long-sionna", "modem", "modem-memory", "sensing", *checkouts.PARTS]


@dataclass
class Work:
    frames: int
    run: Callable[[], object]

    def seconds_per_frame(self, least_seconds: float) -> float:
        calls, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < least_seconds:
            self.run()
            calls += 1
        return elapsed / (calls * self.frames)


class Batch:
    """Frames of a scenario, from which both sides take theirs."""

    def __init__(self, scenario: str, **changes: object) -> None:
        loaded = at.load_scenario(scenario, **changes)
        self.link = link = loaded.link()
        n, rng, (rx, tx) = link.waveform.n, np.random.default_rng(0), link.channel.antennas
        frames = max(LEAST_ARRAY_BATCH, SYMBOLS_PER_CALL // (tx * n))
        # Paths for each pair, and not the link's taps, so that making the taps is timed too.
        paths = loaded.channel.draw(frames * rx * tx, rng)
        assert isinstance(paths, at.Paths)
        pairs, streams = ((), ()) if rx * tx == 1 else ((rx, tx), (tx,))
        parts = paths.gains / tx**0.5, paths.delays, paths.dopplers
        self.paths = at.Paths(*(part.unflatten(0, (frames, *pairs)) for part in parts))
        bits = rng.integers(2, size=(frames, *streams, n, link.constellation.bits_per_symbol))
        s = link.waveform.modulate(link.constellation(torch.from_numpy(bits)))
        noise = torch.Generator().manual_seed(0)
        r = at.LTVChannel(n)(s, self.paths, NOISE_VAR, noise)
        self.y = link.waveform.demodulate(r).flatten(1)

    def ours(self, detector: nn.Module, frames: int | None = None) -> Work:
        """From y and the paths to LLRs."""
        y, paths = self.y[:frames], self.paths
        paths = at.Paths(paths.gains[:frames], paths.delays[:frames], paths.dopplers[:frames])
        waveform = self.link.waveform
        return Work(len(y), lambda: detector(y, at.EffectiveChannel(waveform, paths), NOISE_VAR))

    def sionnas(self, detector: Callable[..., Tensor], sizes: list[int]) -> Work:
        """From y and a ready dense matrix, at whichever batch size suits Sionna best."""
        h = at.EffectiveChannel(self.link.waveform, self.paths.taps(self.link.waveform.n))

        def work(frames: int) -> Work:
            matrix = h[:frames].dense().contiguous()
            covariance = (NOISE_VAR * torch.eye(h.shape[1], dtype=h.dtype)).repeat(frames, 1, 1)
            detector(self.y[:frames], matrix, covariance)
            return Work(frames, lambda: detector(self.y[:frames], matrix, covariance))

        return min(map(work, sizes), key=lambda option: option.seconds_per_frame(0.3))


class LongBatch(Batch):
    """Frames of a channel that is drawn as taps. Our time then starts from those."""

    def __init__(self, waveform: str, n: int) -> None:
        scenario = at.load_scenario("tdl_c_500kmh", n=n)
        self.link = scenario.link(getattr(scenario, waveform)())
        frames = self.link(SYMBOLS_PER_CALL // n, SNR_DB, seed=0)
        self.y, self.paths = frames.y, frames.taps

    def ours(self, detector: nn.Module, frames: int | None = None) -> Work:
        y, waveform, taps = self.y, self.link.waveform, self.paths
        return Work(len(y), lambda: detector(y, at.EffectiveChannel(waveform, taps), NOISE_VAR))


def square(scenario: str, antennas: int, **changes: object) -> Batch:
    return Batch(scenario, tx_antennas=antennas, rx_antennas=antennas, **changes)


def race(first: Work, second: Work, rounds: int) -> tuple[float, float, list[float]]:
    """Median seconds per frame of each, and `second / first` per round. They take turns."""
    first.run(), second.run()
    times = [(first.seconds_per_frame(0.5), second.seconds_per_frame(0.5)) for _ in range(rounds)]
    medians = [statistics.median(column) for column in zip(*times, strict=True)]
    return medians[0], medians[1], [b / a for a, b in times]


def against_sionna(rounds: int) -> str:
    paths21, jakes, apart = Batch("paths21"), Batch("jakes256"), Batch("two_path_apart")
    qpsk, bpsk = paths21.link.constellation, apart.link.constellation
    linear = mimo.LinearDetector("lmmse", "bit", "app", "qam", 2, device="cpu")
    exhaustive = mimo.MaximumLikelihoodDetector("bit", "maxlog", 8, "pam", 1, device="cpu")
    their_mmse = paths21.sionnas(linear, [16, 64, 256])
    their_ep = paths21.sionnas(mimo.EPDetector("bit", 2, device="cpu"), [8, 32, 128])
    mmse, loop_frames = at.MMSEDetector(qpsk), 200_000

    def whole_loop() -> None:
        with redirect_stderr(StringIO()):
            compare({"afdm": paths21.link}, {"mmse": mmse}, [SNR_DB], 10**9, loop_frames)

    ten_rounds = at.VAMPDetector(qpsk, iterations=10, early_exit=False, restarts=0)
    no_restarts = at.load_detector("paths21_qpsk", restarts=0)
    races = {
        "mmse, paths21": (paths21.ours(mmse), their_mmse),
        "mmse, jakes256": (jakes.ours(mmse), jakes.sionnas(linear, [2, 8, 32])),
        "whole comparison loop, mmse, paths21": (Work(loop_frames, whole_loop), their_mmse),
        "vamp, all of 10 iterations, paths21": (paths21.ours(ten_rounds), their_ep),
        "ep, paths21": (paths21.ours(at.EPDetector(qpsk), 512), their_ep),
        "paths21_qpsk": (paths21.ours(at.load_detector("paths21_qpsk")), their_ep),
        "paths21_qpsk with restarts=0": (paths21.ours(no_restarts), their_ep),
        "ml, two_path_apart": (
            apart.ours(at.MLDetector(bpsk)),
            apart.sionnas(exhaustive, [64, 256, 1024]),
        ),
    }
    return ratios_table(races, rounds)


def antennas_against_sionna(rounds: int) -> str:
    small, large = square("paths21", 2), square("jakes256", 4)
    mmse = at.MMSEDetector(small.link.constellation)
    linear = mimo.LinearDetector("lmmse", "bit", "app", "qam", 2, device="cpu")
    races = {
        "mmse, paths21, 2 x 2": (small.ours(mmse), small.sionnas(linear, [4, 16, 64])),
        "mmse, jakes256, 4 x 4": (large.ours(mmse), large.sionnas(linear, [1, 2, 4])),
    }
    return ratios_table(races, rounds)


def codewords(frames: int, ebn0_db: float, seed: int = 0) -> tuple[Tensor, Tensor]:
    """Messages, and the LLRs of their codewords in BPSK over AWGN."""
    code, rng = LDPC(CODE_LENGTH), torch.Generator().manual_seed(seed)
    message = torch.rand(frames, code.message_bits, generator=rng) < 0.5
    variance = 1 / (2 * code.rate * 10 ** (ebn0_db / 10))
    noise = variance**0.5 * torch.randn(frames, code.length, generator=rng)
    return message, 2 * (2.0 * code.encode(message) - 1 + noise) / variance


def decoders_against_sionna(rounds: int) -> str:
    message, llr = codewords(1024, WATERFALL_DB)
    codes = [LDPC(CODE_LENGTH, decoder=name) for name in DECODERS]
    encoder = ldpc.LDPC5GEncoder(codes[0].message_bits, CODE_LENGTH, device="cpu")
    decoder = ldpc.LDPC5GDecoder(encoder, device="cpu")

    def fastest(block: Callable, values: Tensor) -> Work:
        options = [Work(size, partial(block, values[:size])) for size in (16, 64, 256)]
        return min(options, key=lambda option: option.seconds_per_frame(0.3))

    def ours(block: Callable, values: Tensor) -> Work:
        return Work(len(values), partial(block, values))

    theirs, races = fastest(decoder, llr), {}
    for code in codes:
        races[code.decoder] = ours(code.decode, llr), theirs
        races[f"{code.decoder}, soft output"] = ours(code.decode_soft, llr), theirs
    races["encoder"] = ours(codes[0].encode, message), fastest(encoder, message.float())
    decided = {code.decoder: code.decode(llr) for code in codes}
    decided["Sionna"] = torch.cat([decoder(part) for part in llr.split(theirs.frames)]).bool()
    rows = [[f"{len(llr):,} frames at Eb/N0 = {WATERFALL_DB} dB", "BLER"]]
    for name, bits in decided.items():
        rows.append([name, f"{(bits != message).any(1).float().mean():.4f}"])
    return f"{ratios_table(races, rounds)}\n\n{aligned(rows)}"


def decoder_waterfalls() -> str:
    """Where each decoder crosses some BLERs, interpolated on 20,480 frames per point."""
    grid, levels = [1.25, 1.5, 1.75, 2.0], [0.1, 0.01]
    codes, batches = [LDPC(CODE_LENGTH, decoder=name) for name in DECODERS], 20
    rates = np.zeros((len(codes), len(grid)))
    for point, seed in np.ndindex(len(grid), batches):
        message, llr = codewords(1024, grid[point], seed)
        for row, code in zip(rates, codes, strict=True):
            row[point] += (code.decode(llr) != message).any(1).float().mean().item() / batches
    rows = [["Eb/N0 in dB for a BLER of", *(f"{level:g}" for level in levels)]]
    for row, code in zip(rates, codes, strict=True):
        crossings = np.interp(-np.log(levels), -np.log(row), grid, np.nan, np.nan)
        rows.append([code.decoder, *(f"{crossing:.2f}" for crossing in crossings)])
    return aligned(rows)


def long_against_sionna(rounds: int) -> str:
    linear, races = mimo.LinearDetector("lmmse", "bit", "app", "qam", 2, device="cpu"), {}
    for n, sizes in ((256, [2, 8, 32]), (1024, [1, 2, 4])):
        batches = {waveform: LongBatch(waveform, n) for waveform in ("afdm", "otfs", "ofdm")}
        theirs = batches["afdm"].sionnas(linear, sizes)  # one dense matrix is like another
        for waveform, batch in batches.items():
            ours = batch.ours(at.MMSEDetector(batch.link.constellation))
            races[f"mmse, tdl_c_500kmh, n = {n}, {waveform}"] = ours, theirs
    return ratios_table(races, rounds)


def ratios_table(races: dict[str, tuple[Work, Work]], rounds: int) -> str:
    rows = [["work", "frames/s", "Sionna's", "ratio", "range over rounds"]]
    for name, (ours, theirs) in races.items():
        own, other, ratios = race(ours, theirs, rounds)
        rates = (
            f"{1 / own:,.0f}",
            f"{1 / other:,.{0 if other < 0.1 else 2}f}",
            f"{statistics.median(ratios):,.1f}",
        )
        rows.append([name, *rates, f"{min(ratios):,.1f} to {max(ratios):,.1f}"])
    return aligned(rows)


def scaling(rounds: int, antennas: int = 1) -> str:
    short, long = square("jakes256", antennas), square("jakes256", antennas, n=4096)
    qpsk = short.link.constellation
    detectors = {
        "mmse": at.MMSEDetector(qpsk),
        "vamp": at.VAMPDetector(qpsk, iterations=10, early_exit=False, restarts=0),
    }
    title = "jakes256's channel" + f", {antennas} x {antennas}" * (antennas > 1)
    rows = [[title, "ns per symbol, n = 256", "n = 4096", "ratio"]]
    for name, detector in detectors.items():
        small, large, ratios = race(short.ours(detector), long.ours(detector), rounds)
        times = f"{small / 256 / antennas * 1e9:.1f}", f"{large / 4096 / antennas * 1e9:.1f}"
        rows.append([name, *times, f"{statistics.median(ratios) / 16:.2f}"])
    return aligned(rows)


def peak_of(command: str, settings: list[str]) -> str:
    """In MB. The child reports its own peak: the one from wait4 would include this process's."""
    report = "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line))"
    words = [sys.executable, "-c", f"from afdm_torch.cli.{command} import main; main(); {report}"]
    output = subprocess.run([*words, *settings], capture_output=True, text=True, check=True).stdout
    return f"{int(output.split()[-2]) / 1024:,.0f}"


def back_to_back(modem: at.Modem, sizes: list[int], snr_db: float) -> np.ndarray:
    """Packets of these sizes on two moving paths, with a carrier that is 20 kHz off."""
    rng = np.random.default_rng(0)
    sent = np.concatenate([*(modem.send(rng.bytes(size)).numpy() for size in sizes), np.zeros(99)])
    turns = 2j * np.pi * np.arange(len(sent)) / modem.sample_rate
    heard = 0.8 * sent * np.exp(20_300 * turns) + 0.6 * np.roll(sent, 9) * np.exp(19_600 * turns)
    deviation = sent.std() * (2 * 10 ** (-snr_db / 10)) ** 0.5
    return (heard + deviation * (rng.normal(size=(len(sent), 2)) @ [1, 1j])).astype(np.complex64)


def modem_speed(rounds: int) -> str:
    modem = at.Modem(at.load_scenario("sdr"))
    thorough = at.Modem(at.load_scenario("sdr"), receiver=_without_quick_try())
    rows = [["sdr, back to back", "packets ok", "times real time", "without the quick try"]]
    for size, count, snr_db in (1024, 100, 25), (1024, 100, 14), (1024, 100, 8), (100, 600, 14):
        samples = back_to_back(modem, [size] * count, snr_db)
        good = sum(packet.ok for packet in modem.receive(samples))
        works = (Work(1, partial(own.receive, samples)) for own in (modem, thorough))
        times = race(next(works), next(works), rounds)[:2]
        ratios = (f"{len(samples) / modem.sample_rate / own:.1f}" for own in times)
        rows.append([f"{size:,} bytes at {snr_db} dB", f"{good} of {count}", *ratios])
    return aligned(rows)


def _without_quick_try() -> nn.Module:
    qpsk = at.Constellation("qpsk")
    return at.EstimateThenDetect(at.JointSBLEstimator(), at.VAMPDetector(qpsk), qpsk)


def modem_memory() -> str:
    """Each copy has 8 seconds of packets back to back, and 24 of noise."""
    packets = back_to_back(at.Modem(at.load_scenario("sdr")), [1024] * 200, 25)
    noise = np.random.default_rng(0).standard_normal(6 * len(packets), np.float32) / 100
    with tempfile.TemporaryDirectory() as folder:
        with (path := Path(folder, "long.cf32")).open("wb") as file:
            while file.tell() < 4e9:
                file.write(packets.tobytes() + noise.tobytes())
        size, peak = (
            path.stat().st_size,
            peak_of("receive", [f"recording={path}", f"out={folder}/rx"]),
        )
    return aligned([["afdm-receive", "peak memory, MB"], [f"{size / 1e9:.1f} GB of cf32", peak]])


def against_dense_grid(rounds: int) -> str:
    """The grid's step is the bound's deviation, at which it adds 4% to the RMSE."""
    radar = Radar(at.load_scenario("radar"))
    echoes, waveform, scene = radar(4096, SNR_DB, seed=0), radar.waveform, radar.scene
    step = float(echoes.bound.mean().sqrt())
    delays = torch.arange(0, scene.max_delay, step)
    dopplers = torch.arange(-scene.max_doppler, scene.max_doppler, step)
    ml = at.TargetEstimator(scene.max_delay, scene.max_doppler)

    def ours(frames: int) -> Tensor:
        return ml(echoes.y[:frames], echoes.x[:frames], waveform, NOISE_VAR).places[..., 0]

    def dense(frames: int) -> Tensor:
        sounding = Sounding.of(waveform.modulate(echoes.x[:frames, None]), waveform.n)
        received, cells = waveform.to_time(echoes.y[:frames]), []
        for one in (slice(k, k + 1) for k in range(frames)):
            cells.append(energy(sounding[one].matched(received[one], delays, dopplers).mT).argmax())
        cell = torch.stack(cells)
        return torch.stack([delays[cell % len(delays)], dopplers[cell // len(delays)]], 1)

    works = Work(4096, partial(ours, 4096)), Work(8, partial(dense, 8))
    *times, ratios = race(*works, rounds)
    rows = [["radar", "frames/s", "RMSE over the bound, on 400 frames"]]
    names = "ml", f"a grid of {len(delays):,} x {len(dopplers):,}"
    for name, estimate, seconds in zip(names, (ours, dense), times, strict=True):
        rmse = (estimate(400) - echoes.targets.places[:400, :, 0]).square().mean().sqrt()
        rows.append([name, f"{1 / seconds:,.0f}", f"{rmse / step:.2f}"])
    spread = f"{min(ratios):.0f} to {max(ratios):.0f}"
    return f"{aligned(rows)}\nml is {statistics.median(ratios):.0f} times as fast ({spread})"


def peak_memory(changes: list[str], frame_counts: list[int]) -> str:
    rows = [[" ".join(["afdm-compare", *changes]), "peak memory, MB"]]
    for frames in frame_counts:
        with tempfile.TemporaryDirectory() as folder:
            settings = [*changes, "min_frame_errors=1000000", f"max_frames={frames}"]
            peak = peak_of("compare", [*settings, f"out={folder}"])
        rows.append([f"{frames:,} frames per point", peak])
    return aligned(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=torch.get_num_threads())
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--before", type=Path, help="an older checkout, to measure in turns")
    arguments = parser.parse_args()
    if arguments.before and not (arguments.before / "afdm_torch" / "__init__.py").is_file():
        parser.error(f"--before: {arguments.before} holds no afdm_torch")
    folders = {"now": Path(at.__file__).parents[1]}
    folders |= {"before": arguments.before.resolve()} if arguments.before else {}
    torch.set_num_threads(arguments.threads)
    os.environ["OMP_NUM_THREADS"] = str(arguments.threads)
    print(f"{platform.machine()}, {arguments.threads} threads, torch {torch.__version__}\n")
    rounds, long = arguments.rounds, "scenario.n=4096"
    arrays = [long, "scenario.tx_antennas=4", "scenario.rx_antennas=4", "snr_db=10"]
    parts: dict[str, Callable[[], str]] = {
        "sionna": lambda: against_sionna(rounds),
        "scaling": lambda: scaling(rounds),
        "memory": lambda: peak_memory([long], [500, 5_000]),
        "antennas-sionna": lambda: antennas_against_sionna(rounds),
        "antennas-scaling": lambda: scaling(rounds, 4),
        "antennas-memory": lambda: peak_memory(arrays, [32, 128]),
        "decoder": lambda: f"{decoders_against_sionna(rounds)}\n\n{decoder_waterfalls()}",
        "long-sionna": lambda: long_against_sionna(rounds),
        "modem": lambda: modem_speed(rounds),
        "modem-memory": modem_memory,
        "sensing": lambda: against_dense_grid(rounds),
    }
    parts |= {name: partial(part, folders, rounds) for name, part in checkouts.PARTS.items()}
    with torch.no_grad():
        for name in arguments.only:
            if sys.platform == "linux" or not name.endswith("memory"):
                print(parts[name](), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
