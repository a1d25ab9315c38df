# @package _global_
# The paper's protocol. With -m it runs the paper's five seeds.
defaults:
  - override /budget: paper

model:
  target_scaling: pooled
loss:
  residual_scale: 100.0  # inferred from its tables; 1 is the literal reading
  ratio: raw
  max_weight: null
optimizer:
  lr: 8e-4
hydra:
  sweeper:
    params:
      seed: 42,123,1024,2048,4096
