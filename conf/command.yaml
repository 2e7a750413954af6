# Shared by all commands.
defaults:
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

format_version: 1
out: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}  # a sweep puts each job in a numbered folder below
overwrite: false  # replace the run that is in `out`
seed: 0
constellation: null  # bpsk, qpsk, qam16, qam64 or qam256; null: the scenario's
amplitudes: null  # the positive levels of one axis, for non-uniform QAM

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  job:
    chdir: false
  help:
    header: ""
