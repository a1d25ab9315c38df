# @package _global_
task: opf

data:
  batch_size: 32
  split: [0.8, 0.05, 0.15]
  load_range: [0.85, 1.15]
  level_range: [0.5, 1.1]
  cost_range: [1.0, 1.0]  # a factor on each unit's cost
  variable_share: 0.0  # of the units: these have PMIN 0, and
  availability_range: [0.3, 1.0]  # this share of their PMAX
  unseen_share: 0.2  # of the branches, which never open in training

loss:
  huber_delta: 0.01

optimizer:
  lr: 3e-3
  weight_decay: 0.0
  warmup: 0.1
