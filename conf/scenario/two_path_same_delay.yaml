# Two paths that differ only in Doppler.
name: two_path_same_delay
n: 8
constellation: bpsk
channel:
  _target_: afdm_torch.channels.FixedPaths
  delays: [0, 0]
  dopplers: [-1, 1]
prefix: null
doppler_guard: null
delay_bins: null
pilot: false
pilot_energy: null
