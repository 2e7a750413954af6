# For a loudspeaker and a microphone: a real signal from 1.5 to 6.5 kHz, in a 48 kHz WAV file.
name: audio
n: 512
constellation: qpsk
subcarrier_spacing_khz: 0.0078125  # so the link has 4,000 samples a second
audio_carrier_hz: 4000  # the middle of the band
pulse:
  rolloff: 0.25
  oversampling: 12
channel:  # the direct sound, and weaker echoes for 8 ms
  _target_: afdm_torch.channels.Jakes
  delays: [0, 0.6, 1.7, 3.3, 5.5, 8.4, 12.2, 17.5, 23.6, 31.8]
  max_doppler: 0.15
  powers_db: [0, -3, -5, -7, -8, -10, -12, -14, -16, -18]
  paths_per_delay: 1
  k_factor_db: null
prefix: null
doppler_guard: null
delay_bins: null
pilot: dedicated
pilot_guard: auto
pilot_energy: null
pilot_spacing: 8
null_symbols: null
