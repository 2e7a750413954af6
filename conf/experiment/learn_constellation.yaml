# @package _global_
# Learns the levels of 64-QAM together with the detector.
constellation: qam64
learn: [constellation]
snr_db: "10:4:26"
max_frames: 10000
model:
  training_layers: 4
training:
  snr_db: [12, 16]
  transmitter_learning_rate: 0.02
trainer:
  max_steps: 400
