# A path at each of 3 delays and 7 Dopplers.
name: paths21
n: 64
constellation: qpsk
channel:
  _target_: afdm_torch.channels.GridPaths
  max_delay: 2
  max_doppler: 3
prefix: null
doppler_guard: null
delay_bins: null
pilot: false
pilot_energy: null
