# @package _global_
# Learns c2 by gradient through the channel and the ML detector's exact LLRs.
defaults:
  - override /scenario: two_path_apart
  - override /model: ml
  - override /detectors: [mmse]

learn: [c2]
snr_db: "0:5:20"
min_frame_errors: 1000
max_frames: 2000000
waveforms:
  afdm:
    c2: 0.618
training:
  snr_db: [6, 12]
  batch_size: 4096
  transmitter_learning_rate: 0.001
  validation_frames: 100000
trainer:
  max_steps: 200
  val_check_interval: 20
