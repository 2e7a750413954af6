# @package detectors.mrc_dfe
_target_: afdm_torch.MRCDFEDetector
iterations: 100
entries: 64
