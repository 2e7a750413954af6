# Two paths that OCDM puts on one position.
name: two_path_overlap
n: 8
constellation: bpsk
channel:
  _target_: afdm_torch.channels.FixedPaths
  delays: [0, 1]
  dopplers: [0, -1]
prefix: null
doppler_guard: null
delay_bins: null
pilot: false
pilot_energy: null
