# @package detectors.ep
_target_: afdm_torch.EPDetector
iterations: 20
damping: 0.8
variance_floor: 0.05
