defaults:
  - comparison
  - _self_
  - scenario: paths21
  - waveforms: [afdm]  # training uses the first, the comparison all
  - detectors: [mmse, vamp]  # ml joins them on frames of up to 16 bits
  - estimators: []  # for a model that estimates targets; none: cfar and ml
  - estimator: perfect
  - code: null  # with one, the loss is on the decoded bits
  - model: unfolded_ep
  - optimizer: adam
  - scheduler: linear
  - loss: cross_entropy
  - callbacks: []
  - loggers: [tensorboard]
  - experiment: null

start_from: null  # a shipped name, weight file or run folder
learn: []  # c1, c2, constellation, points, pilot, precoder, or stages, as in transmitter.NAME
checkpoint_every: 100  # steps between checkpoints
device: null  # of the comparison; null: the trainer's
max_frames: null  # of each point of the comparison; null: 100,000, or 4,000 for a radar
scheduler: {}
estimators: {}
callbacks: {}
loggers: {}

training:
  snr_db: null  # [lowest, highest], drawn uniformly per frame; null: by constellation
  batch_size: 128  # frames per step and rank
  learning_rate: 0.01  # the scheduler's peak
  transmitter_learning_rate: 0.001  # of the parts in learn
  final_layers: 3  # the loss is the mean of this many last layers, or turbo rounds
  earlier_layer_weight: 0.02  # the weight of each earlier one in the loss
  snr_weight: 1.0  # a frame's loss is weighted by its linear SNR to this power
  estimate_weight: null  # the weight of the channel estimate's error in the loss, if it has one
  candidates: 1  # draw this many times the batch and favour the hard frames
  validation_frames: 4096  # fixed, at the middle of snr_db
  vary: null  # ranges of scenario keys, such as {channel.speed_kmh: {uniform: [0, 500]}}

trainer:  # arguments of lightning.Trainer
  max_steps: 2000  # optimiser steps, each on fresh frames
  accelerator: cpu  # cpu, gpu or auto
  devices: 1  # processes, each with frames of its own
  strategy: auto  # how Lightning joins them
  gradient_clip_val: 0.1  # the largest norm of a gradient
  val_check_interval: 200  # steps between validations
  log_every_n_steps: 10  # steps between logged losses
