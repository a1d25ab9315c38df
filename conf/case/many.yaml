# @package _global_
# One model for many grids. It needs a model that is not tied to one, such as gnn_global.
defaults:
  - override /refine: chord
  - override /evaluation: many

case:
  name: many
  path: null
  train: [ieee9, ieee14, ieee24, ieee30, ieee39, ieee57, ieee300]  # names, files, data folders or patterns
  feeders: 60  # random radial feeders that join them
  unseen: [ieee33, ieee69, ieee118]  # never used in training or validation; each is a suite

data:
  batch_size: 32
  split: [0.4, 0.05, 0.55]  # each epoch draws its share of data.samples anew; a job draws no test part
  level_range: [0.6, 1.4]
  scale_generation: true
  outage_shares: [0.4, 0.3, 0.3]
  gen_outage_share: 0.2
  impedance_spread: 0.5
  labels: false
  labeller: compiled  # of the suites
