_target_: afdm_torch.BEMEstimator
rounds: 0  # data-aided rounds
