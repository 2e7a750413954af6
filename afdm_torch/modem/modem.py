"""The modem as programs use it."""

from collections.abc import Callable

import numpy as np
from torch import Tensor, nn

from afdm_torch.link import Code
from afdm_torch.modem.air import on_air
from afdm_torch.modem.transceiver import Packet, Transceiver
from afdm_torch.readers.recordings import Recording
from afdm_torch.scenario import Scenario
from afdm_torch.support import checks
from afdm_torch.support.checks import InputError
from afdm_torch.waveforms.base import Waveform

_WAVEFORMS = "afdm", "otfs", "ofdm", "ocdm"


class Modem:
    """Sends and receives packets, as `docs/packets.md` specifies them. Needs the sionna extra.

    The scenario's stages describe the radios. A receiver may be told them, and `send` does not
    apply them.

    Args:
        scenario: with a pulse, a subcarrier spacing and a pilot, such as `sdr` or `audio`.
        code_for: makes the payload's code from a frame's length in bits. Default: LDPC of rate 1/2.
        receiver: one that finds the channel itself, or any detector, which then follows
            `joint_sbl`. Default: `vamp`.
        waveform: afdm, otfs or ofdm; with a superimposed pilot also ocdm, or one of your own.

    Attributes:
        sample_rate: of the samples that it gives and takes, in hertz.

    >>> from afdm_torch import load_scenario
    >>> modem = Modem(load_scenario("sdr"))
    >>> [(packet.payload, packet.ok) for packet in modem.receive(modem.send(b"hello"))]
    [(b'hello', True)]
    """

    def __init__(
        self,
        scenario: Scenario,
        code_for: Callable[[int], Code] | None = None,
        receiver: nn.Module | None = None,
        waveform: str | Waveform = "afdm",
    ) -> None:
        scenario = on_air(scenario)
        if not isinstance(waveform, Waveform):
            waveform = getattr(scenario, checks.choice("waveform", waveform, _WAVEFORMS))()
        assert isinstance(waveform, Waveform)
        self._own = Transceiver(scenario, scenario.link(waveform, code_for=code_for), receiver)
        self.sample_rate = self._own.sample_rate

    def send(self, payload: bytes) -> Tensor:
        """One packet, as complex64 samples. On an audio carrier their imaginary part is 0."""
        return self._own.send(payload)

    def receive(self, samples: Tensor | np.ndarray) -> list[Packet]:
        """All packets in one row of samples at `sample_rate`, in order, damaged ones too."""
        values = samples.numpy(force=True) if isinstance(samples, Tensor) else np.asarray(samples)
        is_real = values.dtype.kind in "fiu" and bool(self._own.air.carrier_hz)
        if values.ndim != 1 or not (values.dtype.kind == "c" or is_real):
            raise InputError(
                f"samples must be one complex vector (got {values.dtype} of shape "
                f"{list(values.shape)})"
            )
        return list(self._own.packets_in(self._own.baseband(Recording.of(values))))
