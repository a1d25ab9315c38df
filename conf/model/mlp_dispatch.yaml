# @package _global_
defaults:
  - override /task: dispatch
  - override /evaluation: dispatch

model:
  name: mlp_dispatch
  _target_: gnn_lse.models.dispatch.DispatchMLP
  hidden: 64
