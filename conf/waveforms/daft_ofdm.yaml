# @package waveforms.daft_ofdm
_target_: afdm_torch.Scenario.daft_ofdm
c1: null  # null: the power-weighted fit that lines the paths up
