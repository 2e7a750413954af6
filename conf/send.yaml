defaults:
  - command
  - _self_
  - scenario: sdr
  - waveforms: [afdm]
  - code: ldpc
  - experiment: null

input: null  # the file to send
packet_bytes: 1024  # of the file, in each packet
sample_type: null  # sigmf, cu8, cs8, cs16, cf32 or wav; null: sigmf, or wav on an audio carrier
sample_rate: null  # in hertz; null: the scenario's
