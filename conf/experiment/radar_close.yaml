# @package _global_
# A learned estimator for two targets that lie closer than a cell.
defaults:
  - override /scenario: radar
  - override /model: learned_targets
  - override /estimators: [cfar, ml, ml_told, posterior_mean]

scenario:
  name: radar_close
  radar:
    targets:
      bicycle:
        beside: car
        cells: [0.3, 0.9]
        power_db: [-15, -5]
estimators:
  ml_told: {count: 2, within: 0.9}
  posterior_mean: {count: 2, within: 0.9, beyond: 0.3, echo_power: [1, 0.124]}
model:
  count: 2
  within: 0.9
  amplifier: false
snr_db: "-5:5:20"
max_frames: 4000
training:
  snr_db: [-5, 20]
  batch_size: 256
  learning_rate: 0.004
trainer:
  max_steps: 1500
