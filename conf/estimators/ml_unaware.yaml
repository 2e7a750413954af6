# @package estimators.ml_unaware
# The same, taking the transmitter to be ideal.
_target_: afdm_torch.TargetEstimator
most: 4
false_alarm_rate: 0.01
transmitter: null  # its stages are not told
