# @package _global_
budget: smoke
data:
  samples: 200
trainer:
  max_epochs: 2
