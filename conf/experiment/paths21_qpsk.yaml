# @package _global_
# Retrains the shipped weights of this name.
defaults:
  - override /scenario: paths21
  - override /model: unfolded_ep

snr_db: "4:2:14"
model:
  training_layers: 8
  layers: 14
  restarts: 4
training:
  snr_db: [5, 14]
  snr_weight: 2.0
  final_layers: 4
  candidates: 3
trainer:
  max_steps: 4000
  val_check_interval: 500
