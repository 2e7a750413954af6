# Shared by afdm-compare and the comparison that ends afdm-train.
defaults:
  - command
  - recording
  - _self_

resume: false  # continue or extend the run that is in `out`
snr_db: null  # 10, [0, 2.5, 5] or "0:2:20"; null: 0 to 20, 30 or 50 dB, by constellation
ebn0_db: null  # the same forms, in place of snr_db
sir_db: null  # the same forms; the interferers are scaled to each, and it becomes the x axis
add_best_classical: true  # with an interferer, best_classical joins the detectors
trained: []  # shipped names, weight files or run folders
min_frame_errors: 200  # a point ends on this many frames in error
max_frames: 1000000  # a point ends on this many frames at the latest
per_depth: false  # also count the errors after each layer or iteration
operation_frames: 64  # count operations on this many frames of each point; 0: not at all
