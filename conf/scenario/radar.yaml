# For afdm-sense: one moving target. A cell is 39 m in range and 29 m/s in speed.
name: radar
n: 256
constellation: qpsk
subcarrier_spacing_khz: 15
radar:
  carrier_ghz: 77
  frames: 1  # how many are joined, for a finer speed
  max_range_m: null  # up to which estimators search; null: all that the prefix covers
  max_speed_mps: 90  # the same; null: a cell beyond the fastest target
  apart: 1  # the least cells between targets that are drawn on their own
  targets:
    car:
      range_m: [80, 620]  # a number, or the ends of a uniform draw
      speed_mps: [-45, 45]  # positive if it moves away
      power_db: 0
channel:  # that of the link's own receiver, for which AFDM's c1 is chosen
  _target_: afdm_torch.channels.Jakes
  delays: [0, 1, 2]
  max_doppler: 2
  powers_db: null
  paths_per_delay: 1
  k_factor_db: null
prefix: 18
doppler_guard: null
delay_bins: null
pilot: false
pilot_energy: null
