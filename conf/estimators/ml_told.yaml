# @package estimators.ml_told
# The same, told how many targets there are.
_target_: afdm_torch.TargetEstimator
most: 4
count: 1  # of the targets
within: null  # the cells within which all lie around the strongest
