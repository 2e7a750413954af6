# @package detectors.zf
_target_: afdm_torch.ZFDetector
