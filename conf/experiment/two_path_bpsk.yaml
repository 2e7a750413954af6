# @package _global_
# Retrains the shipped weights of this name.
defaults:
  - override /scenario: two_path_random
  - override /model: unfolded_ep

snr_db: "0:5:20"
model:
  training_layers: 8
  layers: 12
training:
  snr_db: [0, 20]
  batch_size: 256
  final_layers: 4
  candidates: 8
trainer:
  max_steps: 1500
  val_check_interval: 500
