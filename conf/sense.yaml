defaults:
  - command
  - _self_
  - scenario: radar
  - waveforms: [afdm]
  - estimators: [cfar, ml]
  - model: null  # the class of a trained model of your own
  - experiment: null

resume: false  # continue or extend the run that is in `out`
snr_db: "-20:5:20"  # of the strongest echo, per sample: 10, [0, 2.5, 5] or "0:2:20"
trained: []  # shipped names, weight files or run folders
max_frames: 4000  # of each point
device: cpu  # where the comparison runs, such as cuda:0
