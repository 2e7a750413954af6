"""The modem, through radios and channels that are modelled apart from it."""

import binascii
import functools
import hashlib
import zlib

import numpy as np
import pytest
import radio
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import afdm_torch as at
from afdm_torch.coding import LDPC
from afdm_torch.modem import transceiver
from afdm_torch.modem.baseband import Baseband
from afdm_torch.modem.packets import Header
from afdm_torch.readers.recordings import Recording

pytestmark = pytest.mark.usefixtures("phy")
PATHS = [(0.8, 0, 300), (0.5j, 7.3, -450), (-0.33, 16, 100)]


@functools.cache
def modem(scenario="sdr", waveform="afdm"):
    return at.Modem(at.load_scenario(scenario), waveform=waveform)


def payloads(packets):
    return [packet.payload if packet.ok else packet.status for packet in packets]


def test_a_packet_is_what_the_manual_specifies(phy):
    """Built from docs/packets.md alone, with Sionna's encoder."""

    def sequence(seed, count):
        return np.unpackbits(np.frombuffer(hashlib.shake_128(seed).digest(count), np.uint8))[:count]

    def qpsk(bits):
        return ((1 - 2.0 * bits.reshape(-1, 2)) @ [1, 1j]) / 2**0.5

    def frames(data, seed, k):
        count = -(-8 * len(data) // k) * k
        bits = np.unpackbits(np.frombuffer(data, np.uint8), count=count) ^ sequence(seed, count)
        encoder = phy.fec.ldpc.LDPC5GEncoder(k, 476, num_bits_per_symbol=2, device="cpu")
        x, t = np.zeros((count // k, 256), complex), np.arange(-16, 256)[:, None]
        x[:, 0] = 61.1**0.5
        x[:, 7:245] = qpsk(encoder(torch.tensor(bits).view(-1, k).float()).numpy()).reshape(-1, 238)
        m = np.arange(256)
        cycles = 3 / 512 * t**2 + m**2 / (2 * np.pi * 256**2) + t * m / 256
        return (x @ np.exp(2j * np.pi * cycles).T / 16).ravel()

    payload = b"The quick brown fox jumps over the lazy dog"
    header = bytes([1, 128]) + len(payload).to_bytes(3) + bytes(12)
    header += binascii.crc_hqx(header, 0xFFFF).to_bytes(2)
    chirp = np.exp(1j * np.pi * (np.arange(128) - 64) ** 2 / 128)
    expected = [chirp, chirp.conj(), qpsk(sequence(b"word", 512)), frames(header, b"header", 159)]
    expected.append(frames(payload + zlib.crc32(header + payload).to_bytes(4), header, 238))
    sent = modem().send(payload)
    assert sent.dtype == torch.complex64 and modem().sample_rate == 1.024e6
    unshaped = at.load_scenario("sdr").pulse.match(sent) / 0.2
    assert abs(unshaped.numpy() - np.concatenate(expected)).max() < 0.03


@given(st.binary(max_size=80), st.integers(20, 700), st.integers(0, 10**6))
def test_the_crcs_hold_and_notice_a_wrong_bit(payload, per_frame, place):
    header = Header(128, len(payload), 5, 6, 7)
    own, body = header.bits(per_frame), header.payload_bits(payload, per_frame)
    assert Header.read(own) == header and header.read_payload(body) == (payload, True)
    assert len(body) == header.frames(per_frame)
    own.view(-1)[place % 152] ^= True
    body.view(-1)[place % (8 * len(payload) + 32)] ^= True
    assert Header.read(own) is None and not header.read_payload(body)[1]


@pytest.mark.slow
@settings(max_examples=12)
@given(
    st.binary(max_size=100),
    st.floats(-1e5, 1e5),
    st.floats(0, 900),
    st.floats(-20, 20),
    st.sampled_from(["afdm", "otfs", "ofdm"]),
)
def test_it_measures_any_offset_time_and_gain(payload, offset_hz, late, decades, waveform):
    own, rng = modem("sdr", waveform), np.random.default_rng(0)
    signal = radio.through_air(own.send(payload), [(1, 0, 0)], late, 0, offset_hz, 100)
    heard = radio.through_receiver(radio.noisy(signal, 20, rng), 2, 10, 0.3 - 0.2j)
    (packet,) = own.receive(heard * np.float32(10**decades))
    assert packet.ok and packet.payload == payload
    assert abs(packet.start - late) <= 1 and abs(packet.stop - len(heard)) <= 3
    assert abs(packet.carrier_offset_hz - offset_hz) < 40
    # The noise is measured on 370 values, so to 0.23 dB. A large offset puts more of it in view.
    assert packet.snr_db == pytest.approx(20, abs=4 * 0.23)


@pytest.mark.slow
@pytest.mark.parametrize("ppm", [-250, 250])
def test_a_long_packet_follows_the_clock_far_beyond_the_prefix(ppm):
    rng = np.random.default_rng(1)
    payload = rng.bytes(7000)
    signal = radio.through_air(modem().send(payload), PATHS, 77.7, 200, 20e3, ppm)
    assert abs(ppm) * 1e-6 * len(signal) / 4 > 16
    assert payloads(modem().receive(radio.noisy(signal, 12, rng))) == [payload]


@pytest.mark.slow
def test_packets_on_moving_paths_with_all_offsets_come_in_order_across_blocks(monkeypatch):
    monkeypatch.setattr(transceiver, "_SEARCHED_SAMPLES", 2**16)
    rng = np.random.default_rng(2)
    sent = [rng.bytes(rng.integers(1, 201)) for _ in range(40)]
    heard = [radio.with_all_offsets(modem().send(p), 14, rng, radio.three_paths(rng)) for p in sent]
    found = payloads(modem().receive(np.concatenate(heard)))
    assert len(found) == 40 and sum(a == b for a, b in zip(sent, found, strict=True)) >= 39


@pytest.mark.slow
def test_damage_is_reported_in_its_place_and_the_other_packets_are_kept():
    parts = [modem().send(bytes([k]) * 100).numpy() for k in range(5)]
    parts[1][5000:6500], parts[3][2200:3200], parts[4] = 0, 0, parts[4][:5000]
    found = modem().receive(np.concatenate(parts))
    assert payloads(found) == [bytes(100), "damaged", b"\2" * 100, "no header", "cut short"]
    assert [packet.start for packet in found] == [k * len(parts[0]) for k in range(5)]


@pytest.mark.slow
def test_nothing_is_found_in_noise_silence_tones_or_pulses():
    noise = radio.noisy(np.zeros(2**20), 0, np.random.default_rng(3))
    t = np.arange(2**16)
    sweep = np.exp(1j * np.pi * (t % 512 - 256) ** 2 / 2048 * (-1) ** (t // 512))
    others = np.zeros(0, complex), 0j * t, 1j + 0 * t, np.exp(0.1j * t), 1j * (t % 999 == 0), sweep
    assert not any(map(modem().receive, (noise, *others)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["mmse", "zf", "bem", "jakes256_qpsk", "jakes256_pilot_qpsk", "eva_qam16", "gec"]
)
def test_classical_and_trained_receivers_serve(name):
    changes = {"constellation": "qam16"} if "qam16" in name else {}
    stages = {"amplifier": at.hardware.Rapp(6)} if name == "gec" else None
    scenario, qpsk = (
        at.load_scenario("sdr", transmitter=stages, **changes),
        at.Constellation("qpsk"),
    )
    receiver = {
        "mmse": lambda: at.MMSEDetector(qpsk),
        "zf": lambda: at.ZFDetector(qpsk),
        "bem": lambda: at.EstimateThenDetect(at.BEMEstimator(), at.VAMPDetector(qpsk), qpsk),
        "gec": lambda: at.GECDetector(qpsk, scenario.link().transmitter),
    }.get(name, lambda: at.load_detector(name))()
    own = at.Modem(scenario, receiver=receiver)
    signal = radio.through_air(own.send(b"chirp"), PATHS, 50.5, 99, -9e3)
    assert payloads(own.receive(radio.noisy(signal, 25, np.random.default_rng(4)))) == [b"chirp"]


@pytest.mark.slow
def test_a_scenario_with_whole_delays_gets_room_for_the_timing():
    changes = {"pulse": {"rolloff": 0.5, "oversampling": 3}, "subcarrier_spacing_khz": 15}
    scenario = at.load_scenario(
        "jakes256", pilot=True, pilot_guard="auto", null_symbols=9, **changes
    )
    own = at.Modem(scenario, lambda length: LDPC(length, 2 / 3))
    signal = radio.through_air(
        own.send(b"x" * 60), [(1, 0, 2e4), (0.7, 4, -2e4)], 9.5, rate=11.52e6
    )
    assert own.sample_rate == 11.52e6 and payloads(own.receive(signal)) == [b"x" * 60]


@pytest.mark.slow
def test_it_works_where_torchs_default_is_double():
    torch.set_default_dtype(torch.float64)
    try:
        own = at.Modem(at.load_scenario("sdr"))
        assert payloads(own.receive(own.send(bytes(300)))) == [bytes(300)]
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.slow
def test_another_code_is_named():
    other = at.Modem(at.load_scenario("sdr"), lambda length: LDPC(length, 2 / 3))
    assert payloads(modem().receive(other.send(b"hello"))) == ["another code"]


@pytest.mark.slow
@pytest.mark.parametrize("waveform", ["afdm", "ofdm"])
def test_audio_is_a_real_signal_in_its_band(waveform):
    own = modem("audio", waveform)
    sent = own.send(b"sound").numpy()
    powers, hertz = abs(np.fft.rfft(sent.real)) ** 2, np.fft.rfftfreq(len(sent), 1 / 48e3)
    assert not sent.imag.any() and powers[abs(hertz - 4e3) > 2.5e3].sum() < 1e-4 * powers.sum()
    heard = radio.through_air(sent, [(1, 0, 0), (0.4, 130, 0)], 500.5, ppm=100).real
    assert payloads(own.receive((heard * 3000).astype(np.int16))) == [b"sound"]


@given(st.sampled_from([0.7, 1, 2, 2.4, 20]), st.integers(-3000, 3000))
@settings(max_examples=8)
def test_any_stretch_of_a_resampled_recording_is_the_signal_at_the_new_rate(rate, start):
    def tone(first, stop, rate, cycles=0.3):
        return np.exp(2j * np.pi * cycles * np.arange(first, stop) / rate)

    recording = Recording(10**9, lambda first, stop: tone(first, stop, rate), "a tone")
    start += 2**17  # where two of its chunks meet
    found = Baseband(recording, rate, 1.024, 0.25).read(start, start + 4000)
    assert abs(found - tone(start, start + 4000, 1.024, 0.05)).max() < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: at.Modem(at.load_scenario("paths21")), "add scenario.pulse.rolloff=0.25"),
        (lambda: at.Modem(at.load_scenario("sdr", rx_antennas=2)), "one antenna"),
        (lambda: at.Modem(at.load_scenario("sdr"), waveform="ofmd"), "did you mean ofdm"),
        (lambda: at.Modem(at.load_scenario("audio", audio_carrier_hz=900)), "above 2500"),
        (lambda: at.Modem(at.load_scenario("audio", pilot_spacing=None), waveform="ofdm"), "=11"),
        (
            lambda: at.Modem(
                at.load_scenario("sdr"), None, at.MatchedFilterBound(at.Constellation("qpsk"))
            ),
            "no recording holds",
        ),
        (
            lambda: at.Modem(at.load_scenario("sdr"), None, at.load_detector("eva_qam16")),
            "made for qam16",
        ),
        (lambda: modem().send("text"), "use .encode"),
        (lambda: modem().receive(np.zeros(99)), "one complex vector"),
        (lambda: modem().receive(np.full(9999, np.nan + 0j)), "sample 0 is NaN"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises(at.InputError, match=message):
        mistake()
