# @package _global_
# A learned estimator near the threshold SNR, where noise may outdo the echo.
defaults:
  - override /scenario: radar
  - override /model: learned_targets
  - override /estimators: [cfar, ml, posterior_mean]

scenario:  # the target can be anywhere, so that the learned one has no smaller region to find
  name: radar_threshold
  radar:
    targets:
      car: {range_m: [0, 702], speed_mps: [-90, 90]}
model:
  count: 1
  echo_power: 1
  amplifier: false
snr_db: "-18:2:-6"
max_frames: 8000
training:
  snr_db: [-17, -9]
  batch_size: 256
  learning_rate: 0.002
trainer:
  max_steps: 1000
