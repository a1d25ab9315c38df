# @package _global_
defaults:
  - override /task: opf
  - override /evaluation: opf

model:
  name: gnn_opf
  _target_: gnn_lse.models.opf.OPFGNN
  hidden: 8
  rounds: 1
  summary: 2  # channels of each bus that the global head reads
  head: 64

optimizer:
  lr: 6e-3
