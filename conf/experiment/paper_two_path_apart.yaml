# @package _global_
# afdm-compare: the paper's N = 8 figure, on paths that OCDM puts two positions apart.
defaults:
  - override /scenario: two_path_apart
  - override /waveforms: [afdm, ocdm, otfs, daft_ofdm]
  - override /detectors: [ml]

snr_db: "0:5:25"
max_frames: 1000000
min_frame_errors: ${max_frames}  # no point stops early
