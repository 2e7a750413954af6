# @package waveforms.ofdm
_target_: afdm_torch.Scenario.ofdm
