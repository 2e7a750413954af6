_target_: afdm_torch.UnfoldedEP
layers: 20
training_layers: 10
hidden: 32
damping: 0.2
early_exit: true
restarts: 0
