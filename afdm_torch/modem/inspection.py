"""A closer look at one good packet."""

import numpy as np
import torch

from afdm_torch.modem.baseband import Baseband
from afdm_torch.modem.sync import FINE, grid
from afdm_torch.modem.transceiver import Packet, Transceiver
from afdm_torch.operators.effective import EffectiveChannel
from afdm_torch.receivers.estimators.joint_sbl import JointSBLEstimator
from afdm_torch.receivers.steps.channel import unbiased_solve

_SYMBOLS = 4096  # more would let a clock's drift smear the delays


def equalised(modem: Transceiver, source: Baseband, packet: Packet) -> np.ndarray:
    """The data symbols behind LMMSE, with the channel estimated from the decoded symbols."""
    assert packet.header is not None
    link, seen = modem.link, modem.frames_of(source, packet, -(-_SYMBOLS // modem.air.n))
    message = packet.header.payload_bits(packet.payload, link.message_bits)[: len(seen)]
    x = link.symbols_of(message)[1]
    found = JointSBLEstimator()(seen.y, link.layout, seen.noise_var, (x, torch.zeros_like(x.real)))
    known = seen.through(EffectiveChannel(link.waveform, found.taps), None, on_grid=False)
    gain = "mean" if known.channel.even_gains else "symbol"
    return unbiased_solve(known.y, known.channel, known.noise_var, gain)[0].flatten().numpy()


def delay_doppler(
    modem: Transceiver, source: Baseband, packet: Packet
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Delays in seconds, shifts in hertz, and how well each echo of the sent packet matches."""
    assert packet.header is not None
    air, synchroniser = modem.air, modem.synchroniser
    sent = modem.unshaped(packet.header, packet.payload)[:_SYMBOLS]
    spectra = synchroniser.spectra(source, packet.lock, packet.lock.start, len(sent))
    delays = torch.arange(FINE * air.layout.max_delay + 1, dtype=torch.float64) / FINE
    reach = max(1.5 * air.layout.max_doppler / air.n, 6 / len(sent))
    dopplers = grid(reach, reach / 64)
    tapered = sent * torch.hann_window(len(sent))  # for lower sidelobes in Doppler
    powers = synchroniser.ambiguity(spectra, tapered, delays, dopplers)[0]
    seconds = (delays - air.mean_delay) / air.link_rate
    return seconds.numpy(), (dopplers * air.link_rate).numpy(), powers.numpy()
