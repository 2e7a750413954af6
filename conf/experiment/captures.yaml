# @package _global_
# Trains on the packets of recording=FILE, and compares on those that it held out.
defaults:
  - override /scenario: sdr
  - override /detectors: [vamp]
  - override /model: unfolded_joint
  - override /code: ldpc

code:
  iterations: 6
  rounds: 5
model:
  steps: 4
training:
  batch_size: 32
  learning_rate: 0.005
  validation_frames: 512
trainer:
  max_steps: 300
  val_check_interval: 100
