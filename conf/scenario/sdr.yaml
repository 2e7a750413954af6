# For afdm-send and afdm-receive: 1.024 million samples a second, in a band of 320 kHz.
name: sdr
n: 256
constellation: qpsk
subcarrier_spacing_khz: 1  # n of them are the link's samples a second
pulse:
  rolloff: 0.25  # the band is 1 + rolloff times the link's sample rate
  oversampling: 4  # samples in the file for each of the link's
channel:  # three paths, with delays up to 4 of the link's samples and Dopplers up to 500 Hz
  _target_: afdm_torch.channels.RandomPaths
  paths: 3
  max_delay: 4
  max_doppler: 0.5
  fractional: true
  fractional_delays: true  # whether delays lie between samples
prefix: null
doppler_guard: null
delay_bins: null
pilot: dedicated
pilot_guard: auto
pilot_energy: null
pilot_spacing: null
null_symbols: null  # positions that stay empty, or how many at OFDM's band edges
