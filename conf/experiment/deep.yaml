# @package _global_
# A narrow residual GNN that sees further than the paper's three hops.
model:
  layers: 16
  hidden: 32
  residual: true
  dropout: 0.0
