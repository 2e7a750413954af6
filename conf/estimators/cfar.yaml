# @package estimators.cfar
# A matched filter on a grid, with cell-averaging CFAR. It is told the transmitter's stages.
_target_: afdm_torch.sensing.CFAREstimator
most: 4
false_alarm_rate: 0.01
oversampling: 1  # the grid's points in a cell, along each axis
guard: 1  # cells on each side of a peak that are skipped
training: 3  # further cells that are averaged
