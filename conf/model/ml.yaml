# Has no weights: for training the transmitter alone.
_target_: afdm_torch.MLDetector
max_log: false
