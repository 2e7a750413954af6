# @package _global_
# afdm-compare: the paper's N = 64 figure, with OFDM added.
defaults:
  - override /scenario: paths21
  - override /waveforms: [afdm, ocdm, otfs, ofdm]
  - override /detectors: [mmse]

snr_db: "0:5:25"
max_frames: 1000000
min_frame_errors: ${max_frames}  # no point stops early
