# For a scenario with a radar. It starts as maximum likelihood.
_target_: afdm_torch.sensing.LearnedTargetEstimator
most: 4  # targets that it can report
false_alarm_rate: 0.01  # the share of frames in which noise may pass for a target
count: null  # of the targets, if it is told that
within: null  # the cells within which all lie around the strongest, if it is told that
echo_power: null  # of a single target, if it is told that
hidden: 128
amplifier: true  # whether it learns the curve of the transmitter's amplifier
