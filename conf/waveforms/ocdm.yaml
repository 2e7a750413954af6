# @package waveforms.ocdm
_target_: afdm_torch.Scenario.ocdm
