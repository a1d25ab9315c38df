# @package _global_
model:
  name: gnn_unrolled
  _target_: gnn_lse.models.unrolled.UnrolledGNN
  steps: 2
  hidden: 8
loss:
  objective: log_mismatch
optimizer:
  lr: 2e-2
data:
  batch_size: 32
  outage_shares: [0.5, 0.3, 0.2]
  labels: false
trainer:
  gradient_clip_val: 1.0
