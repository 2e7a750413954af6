_target_: afdm_torch.OAMPNet
layers: 10
