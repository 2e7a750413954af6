# @package detectors.vamp
_target_: afdm_torch.VAMPDetector
iterations: 20
damping: 0.2
early_exit: true
restarts: 0
