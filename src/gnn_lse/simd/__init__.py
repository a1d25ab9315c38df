"""What every kernel is built on: the lane type, and how kernels are compiled."""
