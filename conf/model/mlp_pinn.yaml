# @package _global_
model:
  name: mlp_pinn
  _target_: gnn_lse.models.mlp.MLP
  hidden: 256
  layers: 3
  target_scaling: per_bus  # or pooled
optimizer:
  lr: 5e-3
