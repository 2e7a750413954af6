# @package detectors.ml
_target_: afdm_torch.MLDetector
max_log: true  # false: exact posterior LLRs
