# @package estimators.ml
# Maximum likelihood. It is told the transmitter's stages.
_target_: afdm_torch.TargetEstimator
most: 4  # targets that it can report
false_alarm_rate: 0.01  # the share of frames in which noise may pass for a target
