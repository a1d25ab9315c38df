# @package _global_
# The plain sum of the scaled terms.
loss:
  adaptive: false
  weights: {pq: 1.0, v: 1.0, slack: 1.0}
