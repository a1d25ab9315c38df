# @package _global_
# The paper's protocol, read literally. With -m it runs the paper's five seeds.
defaults:
  - override /budget: paper

model:
  target_scaling: pooled
loss:
  ratio: raw
  max_weight: null
optimizer:
  lr: 8e-4
hydra:
  sweeper:
    params:
      seed: 42,123,1024,2048,4096
