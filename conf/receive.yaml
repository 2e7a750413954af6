defaults:
  - command
  - recording
  - scenario: sdr
  - waveforms: [afdm]
  - detectors: []  # none here and none in trained: vamp
  - estimator: null  # null: a quick try, and then joint_sbl
  - code: ldpc
  - model: null
  - _self_
  - experiment: null

trained: []  # shipped names, weight files or run folders
detectors: {}
code:
  iterations: 8
  rounds: 11
