# @package _global_
defaults:
  - override /task: dispatch
  - override /evaluation: dispatch

model:
  name: gnn_dispatch
  _target_: gnn_lse.models.dispatch.DispatchGNN
  hidden: 16
  rounds: 2
  summary: 4  # channels of each bus that the global head reads
  head: 64
