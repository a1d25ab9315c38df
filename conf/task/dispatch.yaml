# @package _global_
task: dispatch

data:
  batch_size: 64
  split: [0.9, 0.05, 0.05]
  load_range: [0.85, 1.15]
  level_range: [0.8, 1.1]
  outage_shares: [0.5, 0.5, 0.0]
  unseen_share: 0.2  # of the branches, which never open in training
  labels: false

loss:
  weight: 3.0  # the cost of 1 p.u. over a limit, in average prices of 1 p.u. of power
  voltage_weight: 10.0
  huber_delta: 0.01

optimizer:
  lr: 3e-3
  weight_decay: 0.0

trainer:
  gradient_clip_val: 0.03
