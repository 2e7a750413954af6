# @package _global_
# Retrains the shipped weights of this name.
defaults:
  - override /scenario: jakes256
  - override /model: unfolded_ep

snr_db: "6:4:22"
max_frames: 20000
model:
  training_layers: 8
  layers: 20
training:
  snr_db: [6, 20]
  batch_size: 48
  snr_weight: 1.5
  final_layers: 4
  candidates: 4
trainer:
  max_steps: 3000
  val_check_interval: 500
