# @package _global_
loss:
  weights:
    slack: 0.0
