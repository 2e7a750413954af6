# @package waveforms.afdm
_target_: afdm_torch.Scenario.afdm
c1: null  # null: (2(alpha_max + guard) + 1)/(2n)
c2: null  # null: 1/(2 pi n^2)
