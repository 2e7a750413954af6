_target_: afdm_torch.PathEstimator
rounds: 0  # data-aided rounds
threshold: 6.0
max_paths: null
