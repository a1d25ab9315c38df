# @package _global_
defaults:
  - gnn_pinn
  - _self_

model:
  name: gnn_data
loss:
  weights: {pq: 0.0, v: 0.0, slack: 0.0}
