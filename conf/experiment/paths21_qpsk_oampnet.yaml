# @package _global_
# Retrains the shipped weights of this name.
defaults:
  - override /scenario: paths21
  - override /model: oampnet

snr_db: "4:2:14"
training:
  snr_db: [5, 14]
  snr_weight: 2.0
  final_layers: 1
  earlier_layer_weight: 0.002
  candidates: 3
trainer:
  max_steps: 1500
  val_check_interval: 500
