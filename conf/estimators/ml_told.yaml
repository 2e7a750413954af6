# @package estimators.ml_told
# The same, told what a learned estimator could learn of the targets.
_target_: afdm_torch.TargetEstimator
most: 4
count: 1  # of the targets
within: null  # the cells within which all lie around the strongest
echo_power: 1  # of a single target, for its posterior mean
