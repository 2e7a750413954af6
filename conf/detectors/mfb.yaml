# @package detectors.mfb
_target_: afdm_torch.MatchedFilterBound
