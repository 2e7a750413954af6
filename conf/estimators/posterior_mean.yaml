# @package estimators.posterior_mean
# For one target or two close ones, told how they are drawn. It has the least RMSE.
_target_: afdm_torch.TargetEstimator
most: 4
count: 1  # of the targets, 1 or 2
echo_power: 1  # the mean of each, where the strongest has 1
within: null  # the largest distance of two, in cells
beyond: 0  # their least distance
