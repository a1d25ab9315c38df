"""Power flow on compiled kernels."""
