# Your own paths: scenario=path_file scenario.channel.file=paths.csv
name: path_file
n: 256
constellation: qpsk
channel:
  _target_: afdm_torch.channels.PathFile
  file: null
  subcarrier_spacing_khz: null  # needed for columns in seconds or hertz
prefix: null
doppler_guard: null
delay_bins: null
pilot: false
pilot_energy: null
