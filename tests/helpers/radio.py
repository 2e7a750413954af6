"""What two real radios and the air between them do to samples, written apart from the package."""

import numpy as np

OVERSAMPLING, RATE, LEVEL = 4, 1.024e6, 0.2  # of the scenario sdr


def resampled(samples, times):
    """The signal between its samples, by a windowed sinc."""
    padded, whole = np.pad(samples, 32), np.floor(times).astype(int)
    result = np.zeros(len(times), complex)
    for lag in range(-7, 9):
        distance = whole + lag - times
        weight = np.sinc(distance) * np.cos(np.pi * distance / 16) ** 2
        result += weight * padded[np.clip(whole + lag + 32, 0, len(padded) - 1)]
    return result


def three_paths(rng, whole=False):
    """Rayleigh gains, delays up to 4 of the link's samples, and Dopplers up to 500 Hz."""
    gains = rng.normal(size=(3, 2)) @ [1, 1j] / 6**0.5
    delays = rng.permutation(5)[:3] if whole else rng.uniform(0, 4, 3)
    return list(zip(gains, OVERSAMPLING * delays, rng.uniform(-500, 500, 3), strict=True))


def through_air(sent, paths=((1, 0, 0),), late=0.0, tail=200, offset_hz=0.0, ppm=0.0, rate=RATE):
    """`late` samples pass before the signal starts. Each path is (gain, delay, hertz)."""
    index = np.arange(int((len(sent) + tail) / (1 + ppm * 1e-6) + late))
    times = (index - late) * (1 + ppm * 1e-6)
    sent = np.asarray(sent)
    return sum(
        gain * np.exp(2j * np.pi * (hertz + offset_hz) * index / rate) * resampled(sent, times - at)
        for gain, at, hertz in paths
    )


def noisy(signal, snr_db, rng, level=LEVEL, oversampling=OVERSAMPLING):
    """The SNR is that in the link's band, for a signal whose RMS is `level`."""
    deviation = level * (oversampling * 10 ** (-snr_db / 10) / 2) ** 0.5
    return signal + deviation * (rng.normal(size=(len(signal), 2)) @ [1, 1j])


def through_receiver(signal, gain_db=0.0, phase_deg=0.0, dc=0.0, bits=None):
    """A mixer's IQ imbalance and DC, and a converter whose range is ±1."""
    turn = np.radians(phase_deg)
    q = 10 ** (gain_db / 20) * (signal.imag * np.cos(turn) + signal.real * np.sin(turn))
    parts = np.stack([signal.real + np.real(dc), q + np.imag(dc)], 1)
    if bits:
        half = 2 ** (bits - 1)
        parts = (np.clip(np.floor(parts * half), -half, half - 1) + 0.5) / half
    return (parts @ [1, 1j]).astype(np.complex64)


def with_all_offsets(sent, snr_db, rng, paths):
    """A carrier off by up to a tenth of the band, a clock 100 ppm off, and an 8-bit receiver."""
    offset_hz, ppm = rng.uniform(-32e3, 32e3), rng.choice([-100, 100])
    signal = through_air(sent, paths, rng.uniform(200, 400), 200, offset_hz, ppm)
    signal = noisy(signal, snr_db, rng) * rng.uniform(0.1, 0.8)
    return through_receiver(signal, 1.0, 5.0, 0.03 - 0.02j, bits=8)
