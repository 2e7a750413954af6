"""Waveforms and pilot layouts. The public names are exported by `afdm_torch`."""
