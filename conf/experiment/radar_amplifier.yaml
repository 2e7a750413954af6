# @package _global_
# A learned estimator behind an amplifier that it is not told of.
defaults:
  - override /scenario: radar
  - override /model: learned_targets
  - override /estimators: [cfar, ml_unaware, ml]

scenario:
  name: radar_amplifier
  transmitter:
    amplifier:
      _target_: afdm_torch.hardware.Rapp
      backoff_db: 1
      am_pm_deg: 20
  radar:
    targets:
      bicycle:
        range_m: [80, 620]
        speed_mps: [-45, 45]
        power_db: -20
snr_db: "10:5:35"
max_frames: 2000
training:
  snr_db: [15, 35]
  batch_size: 64
  learning_rate: 0.01
trainer:
  max_steps: 800
