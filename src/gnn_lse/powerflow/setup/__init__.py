"""What is worked out once for a grid: its order, its base case, and the memory that kernels use."""
