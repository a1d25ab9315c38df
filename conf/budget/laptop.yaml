# @package _global_
budget: laptop
data:
  samples: 4000
trainer:
  max_epochs: 50
