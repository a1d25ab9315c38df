# @package _global_
task: power_flow

loss:
  objective: composite  # or log_mismatch, which ignores the keys below
  penalty: huber  # or mse
  huber_delta: 1.0
  residual_scale: 1.0  # a factor on every physics residual in p.u., before its penalty
  weights: {pq: 0.1, v: 0.1, slack: 0.1}  # at the start; 0 switches a term off
  adaptive: true
  beta: 0.9
  ratio: scaled  # or raw
  max_weight: 1.0
