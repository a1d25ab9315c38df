# @package _global_
loss:
  penalty: mse
