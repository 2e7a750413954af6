# Shared by all commands.
defaults:
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

format_version: 1  # of this config
out: outputs/${now:%Y-%m-%d_%H-%M-%S_%f}  # a sweep puts each job in a numbered folder below
overwrite: false  # replace the run that is in `out`
seed: 0  # training, validation and comparison draw from separate streams of it
constellation: null  # a name such as qam16 or psk8, or a list of points; null: the scenario's
amplitudes: null  # the positive levels of one axis, for non-uniform QAM
link_from: null  # weights whose learned pilot, precoder and stages the link takes

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: ${afdm_folder:${out}}
    subdir: ${hydra.job.num}
  job:
    chdir: false
  help:
    header: ""
    footer: |-
      A scenario also takes precoder, transmitter and receiver (your own modules, or afdm_torch.hardware),
      tx_antennas, rx_antennas, tx_correlation, rx_correlation, users, access, pilot_share, pilot_spacing,
      pulse, null_symbols, subcarrier_spacing_khz, audio_carrier_hz and radar.
      Any group's choice can be the path of a YAML file. Add a choice to --help to see its settings.
