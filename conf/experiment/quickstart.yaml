# @package _global_
# Here vamp is the model before training, and there are enough errors to tell the two apart.
snr_db: "0:2:14"
min_frame_errors: 40000
max_frames: 250000
model:
  training_layers: 8
  restarts: 0
detectors:
  vamp:
    restarts: 0
training:
  snr_weight: 2.0
  final_layers: 4
trainer:
  max_steps: 3000
