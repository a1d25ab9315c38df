# @package _global_
loss:
  adaptive: false
