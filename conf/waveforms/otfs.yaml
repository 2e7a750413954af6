# @package waveforms.otfs
_target_: afdm_torch.Scenario.otfs
