# @package _global_
# afdm-analyze: the paper's pictures of the chirps and of the effective matrix.
defaults:
  - override /scenario: paths21
  - override /waveforms: [afdm]

c2_candidates: 0
