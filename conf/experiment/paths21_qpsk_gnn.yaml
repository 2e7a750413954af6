# @package _global_
# Retrains the shipped weights of this name.
defaults:
  - override /scenario: paths21
  - override /model: gnn

snr_db: "4:2:14"
max_frames: 20000
model:
  layers: 8
training:
  snr_db: [5, 14]
  batch_size: 64
  snr_weight: 2.0
  final_layers: 2
  learning_rate: 0.005
trainer:
  max_steps: 3000
  val_check_interval: 500
