# @package _global_
model:
  name: gnn_pinn
  _target_: gnn_lse.models.gnn.EdgeGNN
  hidden: 128
  edge_hidden: 12
  dropout: 0.2
  target_scaling: per_bus  # or pooled
