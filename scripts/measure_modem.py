#!/usr/bin/env python
"""The modem's figures in docs/packets.md, on the radios that the tests model."""

import argparse
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import torch

import afdm_torch as at
from afdm_torch.modem.sync import Lock
from afdm_torch.modem.transceiver import Transceiver
from afdm_torch.readers.recordings import Recording, open_recording
from afdm_torch.reports.tables import aligned

sys.path.append(str(Path(__file__).parents[1] / "tests" / "helpers"))
import radio  # noqa: E402

_AT_ONCE, _LATE = 250, 200
LOSS_GRID = 7.5, 8.0, 8.5, 9.0, 14.0


def delivered(packets: list, payloads: list[bytes], starts: np.ndarray) -> np.ndarray:
    """For each payload, whether a good packet in its own stretch of samples holds it."""
    good = np.zeros(len(payloads), bool)
    for packet in (packet for packet in packets if packet.ok):
        place = int(np.searchsorted(starts, packet.start, "right")) - 1
        assert packet.payload == payloads[place], "a wrong payload passed its CRC"
        good[place] = True
    return good


def _payload(rng: np.random.Generator) -> bytes:
    return rng.bytes(int(rng.integers(1, 201)))


def offsets(count: int) -> str:
    rows = [["14 dB, all offsets, 8 bits", "packets", "ok", "share"]]
    for waveform in ("afdm", "otfs", "ofdm"):
        modem, rng = at.Modem(at.load_scenario("sdr"), waveform=waveform), np.random.default_rng(1)
        good = 0
        for first in range(0, count, _AT_ONCE):
            sent = [_payload(rng) for _ in range(min(_AT_ONCE, count - first))]
            heard = [
                radio.with_all_offsets(modem.send(own), 14, rng, radio.three_paths(rng))
                for own in sent
            ]
            starts = np.cumsum([0, *map(len, heard)])
            good += delivered(modem.receive(np.concatenate(heard)), sent, starts).sum()
        rows.append([waveform, f"{count:,}", f"{good:,}", f"{good / count:.2%}"])
    return aligned(rows)


def loss(count: int) -> str:
    """Both receivers get the same packets, paths and noise. Half have paths on whole samples."""
    scenario, rng = at.load_scenario("sdr"), np.random.default_rng(2)
    modem, told = at.Modem(scenario), Transceiver(scenario, scenario.link())
    told.air.layout.max_doppler = scenario.paths.max_doppler  # with no error in the carrier
    good = np.concatenate([_both(modem, told, rng) for _ in range(-(-count // _AT_ONCE))], 2)
    rows = [["packet error rate at", *(f"{snr:g} dB" for snr in LOSS_GRID), "SNR at 10%"]]

    def crossing(own: np.ndarray) -> float:
        return float(np.interp(-np.log(0.1), -np.log(1 - own.mean(1)), LOSS_GRID, np.nan, np.nan))

    for name, own in zip(("the modem", "perfect synchronisation"), good, strict=True):
        rows.append([name, *(f"{1 - share:.4f}" for share in own.mean(1)), f"{crossing(own):.2f}"])
    draws = rng.integers(good.shape[2], size=(1000, good.shape[2]))
    losses = [crossing(good[0][:, some]) - crossing(good[1][:, some]) for some in draws]
    low, high = np.nanquantile(losses, [0.025, 0.975])
    lost = crossing(good[0]) - crossing(good[1])
    return f"{aligned(rows)}\nLoss {lost:.2f} dB ({low:.2f} to {high:.2f}), {good.shape[2]} packets"


def _both(modem: at.Modem, told: Transceiver, rng: np.random.Generator) -> np.ndarray:
    """Bool `[2, SNRs, packets]`."""
    sent, real, ideal, turns = [], [], [], []
    for number in range(_AT_ONCE):
        sent.append(_payload(rng))
        samples, paths = modem.send(sent[-1]), radio.three_paths(rng, whole=bool(number % 2))
        offset_hz, ppm = rng.uniform(-32e3, 32e3), rng.choice([-100, 100])
        ideal.append(radio.through_air(samples, paths, _LATE))
        late = _LATE + rng.uniform(0, radio.OVERSAMPLING)
        real.append(radio.through_air(samples, paths, late, 220, offset_hz, ppm)[: len(ideal[-1])])
        turns.append(np.exp(2j * np.pi * offset_hz * np.arange(len(ideal[-1])) / radio.RATE))
    starts, ones = np.cumsum([0, *map(len, ideal)]), torch.ones(_AT_ONCE)
    noise = radio.noisy(np.zeros(starts[-1]), 0, rng)
    # The channel's first path lies on tap 6.
    times = torch.from_numpy(starts[:-1] + _LATE) / radio.OVERSAMPLING + told.air.pulse.span - 6
    found = []
    for snr_db in LOSS_GRID:
        deviation = 10 ** (-snr_db / 20)
        heard = np.concatenate(real) + deviation * noise * np.concatenate(turns)
        own = modem.receive(radio.through_receiver(heard / 2, 1, 5, 0.03, bits=8))
        plain = np.concatenate(ideal) + deviation * noise
        source = told.baseband(Recording.of(plain))
        gain = (ones + 0j) / radio.LEVEL
        lock = Lock(
            times.double(), 0 * times.double(), gain, 0 * gain, 0 * gain, ones * deviation**2
        )
        found.append([delivered(k, sent, starts) for k in (own, told.decoded(source, lock))])
    return np.array(found).transpose(1, 0, 2)


def false_packets(minutes: float, recordings: list[Path]) -> str:
    modem = Transceiver(scenario := at.load_scenario("sdr"), scenario.link())

    def noise(start: int, stop: int) -> np.ndarray:
        parts = np.random.default_rng(start).standard_normal(2 * (stop - start), np.float32)
        return parts.view(np.complex64)

    count = round(60 * minutes * modem.sample_rate)
    sources = {f"{minutes:g} minutes of noise": modem.baseband(Recording(count, noise, "noise"))}
    for path in recordings:
        sources[path.name] = modem.baseband(open_recording(path), modem.sample_rate)
    rows = [["in", "packets ok", "others reported"]]
    for name, source in sources.items():
        found = Counter(packet.ok for packet in modem.packets_in(source))
        rows.append([name, str(found[True]), str(found[False])])
    return aligned(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["loss", "offsets", "false"])
    parser.add_argument("--packets", type=int, default=4000)
    parser.add_argument("--minutes", type=float, default=10, help="of noise")
    parser.add_argument("--recordings", nargs="*", type=Path, default=[], help="of other signals")
    given = parser.parse_args()
    if given.part == "false":
        print(false_packets(given.minutes, given.recordings))
    else:
        print((loss if given.part == "loss" else offsets)(given.packets))


if __name__ == "__main__":
    main()
