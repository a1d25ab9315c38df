# @package _global_
model:
  name: stock_gnn
  _target_: my_gnn.StockGNN
  layers: 3
  width: 32
  solve: true
loss:
  objective: log_mismatch
optimizer:
  lr: 3e-3
trainer:
  gradient_clip_val: 1.0
