# @package _global_
model:
  name: gnn_global
  _target_: gnn_lse.models.GlobalGNN
  rounds: 4
  hidden: 24
loss:
  objective: log_mismatch
optimizer:
  lr: 7e-3
  weight_decay: 0.0
  warmup: 0.05
data:
  batch_size: 32
  labels: false
trainer:
  gradient_clip_val: 1.0
