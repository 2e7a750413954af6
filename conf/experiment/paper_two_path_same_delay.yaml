# @package _global_
# afdm-compare: the paper's N = 8 figure, on paths that differ only in Doppler.
# No c1 lines up two paths of one delay, so DAFT-OFDM is left out.
defaults:
  - override /scenario: two_path_same_delay
  - override /waveforms: [afdm, ocdm, otfs]
  - override /detectors: [ml]

snr_db: "0:5:25"
max_frames: 1000000
min_frame_errors: ${max_frames}  # no point stops early
