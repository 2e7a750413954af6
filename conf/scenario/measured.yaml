# Your own taps: scenario=measured scenario.channel.file=taps.npy
name: measured
n: 256
constellation: qpsk
channel:
  _target_: afdm_torch.channels.MeasuredTaps
  file: null
  axes: null  # such as [frame, delay, time]
  variable: null  # the array's name, if the file holds several
  max_doppler: null  # in subcarrier spacings; needed if the taps vary within a frame
  shares: [0.7, 0.1, 0.2]  # training, validation, comparison
prefix: null
doppler_guard: null
delay_bins: null
pilot: false
pilot_energy: null
