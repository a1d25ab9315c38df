"""The plain subset of MATLAB that MATPOWER case files use. It is evaluated here, and never executed.

Start with `evaluator`. It walks the syntax tree that `parser` builds, and computes with `values`.
"""
