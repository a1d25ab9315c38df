"""Compiled versions of `EdgeGNN`'s layers, for x86 CPUs in float32. They change its speed, not its method.

Start with `functions`, which wraps the Numba `kernels` as autograd functions. `threads` shares their work
among torch's threads.
"""
