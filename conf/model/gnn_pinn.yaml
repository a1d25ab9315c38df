# @package _global_
model:
  name: gnn_pinn
  _target_: gnn_lse.models.gnn.EdgeGNN
  layers: 3
  hidden: 128
  edge_hidden: 12
  dropout: 0.2
  residual: false
  bfloat16: true  # for the large products of training, on CPUs where that is faster
  target_scaling: per_bus  # or pooled
