# @package _global_
# Retrains the shipped weights of this name.
defaults:
  - override /scenario: jakes256_pilot
  - override /model: unfolded_receiver

snr_db: "6:4:22"
max_frames: 5000
training:
  snr_db: [6, 20]
  batch_size: 32
  snr_weight: 1.5
  final_layers: 2
  earlier_layer_weight: 0.1
  learning_rate: 0.006
  candidates: 2
  validation_frames: 1024
trainer:
  max_steps: 2000
  val_check_interval: 500
