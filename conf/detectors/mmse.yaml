# @package detectors.mmse
_target_: afdm_torch.MMSEDetector
gain: auto  # auto, mean or symbol
max_log: true  # false: exact LLRs
