# @package _global_
# Retrains the shipped weights of this name.
defaults:
  - override /scenario: paths21
  - override /model: unfolded_ep

constellation: qam16
snr_db: "12:2:22"
model:
  training_layers: 14
  hidden: 48
  restarts: 16
training:
  snr_db: [14, 23]
  snr_weight: 2.0
  final_layers: 5
  earlier_layer_weight: 0.005
  candidates: 4
trainer:
  max_steps: 3500
  val_check_interval: 500
