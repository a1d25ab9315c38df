# @package _global_
budget: paper
data:
  samples: 50000
trainer:
  max_epochs: 500
